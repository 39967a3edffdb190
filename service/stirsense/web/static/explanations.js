// What explains the readings: each explanation's weight now and over time, and what the balances lack.

import { NOTHING, Z95, byId, duration, element, own, setText, withInterval } from "./display.js";
import { clearLane, fill } from "./panels.js";
import { quantityOf } from "./record.js";

const OF_EQUATIONS = {
  equations_hold: ["Equations hold", "The equations and the sensors are as declared."],
  equations_lack_something: ["Equations lack a term", "Something has to be added to some of the rates."],
  readings_worth_less: ["Readings are poor", "They are noisier than declared, or filtered, held or rounded."],
  sudden_change: ["Sudden change", "A constant, a feed or a state has just stepped."],
};
const OF_ANY_UNIT = {
  sensor_fault: ["Sensor fault", "A sensor has spiked, stepped, drifted or stuck."],
  lab_result_wrong: ["Lab result is wrong", "A result is far from what was expected, and is set aside."],
  lab_level_only: [
    "Only the lab knows",
    "The share of the estimate that is owed to the lab's own recent results, and not to equations or tags.",
  ],
  learnt_from_tags: [
    "Learnt from the tags",
    "The share of the estimate that is owed to a regression on the tags. Lab against estimate names them.",
  ],
};
const MOST_SENTENCES = 4;

// A full lane is a weight of 1. Estimates from before weights were kept leave it empty.
function drawWeights(canvas, record, name) {
  const { context, x } = clearLane(canvas, record.span);
  if (name === "learnt_from_tags") context.fillStyle = getComputedStyle(canvas).getPropertyValue("--learnt");
  record.estimates.forEach((estimate, index) => {
    const [left, right] = [estimate.at, record.lastsUntil(index)].map((at) => Math.round(x(at)));
    const height = canvas.height * (quantityOf(estimate, "explanations", name) ?? 0);
    context.fillRect(left, canvas.height - height, Math.max(right - left, 1), height);
  });
}

// The corrections whose 95% interval leaves out 0, the clearest first.
function clearCorrections(corrections = {}) {
  const clearness = ([, { value, sd }]) => (sd > 0 ? Math.abs(value) / sd : 0);
  return Object.entries(corrections)
    .filter((each) => clearness(each) > Z95)
    .sort((a, b) => clearness(b) - clearness(a));
}

function sentence([name, { value, sd, uom }]) {
  const amount = withInterval({ value: Math.abs(value), sd }).join(" ").replaceAll(" ", "\u00a0");
  const per = uom.replace(/^1\//, "per ");
  return `The balance of ${name} lacks a ${value > 0 ? "gain" : "loss"} of ${amount} ${per}.`;
}

function showCorrections(record) {
  const clear = clearCorrections(record.latest.corrections);
  const order = Object.keys(record.description.states); // so that the lines do not change places
  const shown = clear.slice(0, MOST_SENTENCES).sort(([a], [b]) => order.indexOf(a) - order.indexOf(b));
  const others = order.filter((name) => clear.slice(MOST_SENTENCES).some(([each]) => each === name));
  const lines = shown.map(sentence);
  if (others.length) lines.push(`Less clearly off: ${others.join(", ")}.`);
  const list = byId("corrections");
  if (list.children.length !== lines.length) list.replaceChildren(...lines.map(() => element("li")));
  lines.forEach((line, index) => setText(list.children[index], line));
  const isTested = Object.values(record.latest.corrections ?? {}).some(({ sd }) => sd > 0);
  const advice = lines.length
    ? "Look for a missing term in that rate, or a wrong constant or flow."
    : "No balance is clearly off.";
  setText(byId("correction-advice"), advice);
  byId("correction-panel").hidden = !isTested || record.isIdle;
}

// Builds the view, and returns the function that brings it up to date.
export function buildExplanations(record) {
  const explanations = { ...(record.description.kind !== "regression" && OF_EQUATIONS), ...OF_ANY_UNIT };
  const items = Object.entries(explanations).map(([name, [words, meaning]]) => {
    const [lane, share] = [element("canvas.lane"), element("td.number", NOTHING)];
    const row = element("tr", element("th", words), element("td", lane), share);
    row.title = meaning;
    const update = (weights) => {
      const weight = own(weights, name) ?? NaN;
      row.setAttribute("aria-current", weight === Math.max(...Object.values(weights)));
      setText(share, Number.isFinite(weight) ? `${Math.round(100 * weight)}%` : NOTHING);
      drawWeights(lane, record, name);
    };
    return [row, update];
  });
  const update = fill("explanations", items);
  byId("correction-panel").hidden = true;
  return () => {
    if (!record.latest) return;
    setText(byId("weight-span"), `Last ${duration(record.span.end - record.span.start)}`);
    update((!record.isIdle && record.latest.explanations) || {});
    showCorrections(record);
  };
}
