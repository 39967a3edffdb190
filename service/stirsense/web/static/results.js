// The list of lab results, from which each can be withdrawn.

import { askForReset } from "./chores.js";
import { ask } from "./dialog.js";
import { button, byId, dayAndMinute, element, fullTime, listIn, setState, setText, toIso } from "./display.js";
import { entryOf, spelled } from "./entry.js";
import { redrawNow } from "./redraw.js";
import { inPlainWords } from "./refusals.js";
import { Errand, perUnit, write } from "./writes.js";

const AT_FIRST = 200;
const MOST = 10000; // that /lab gives
const withdrawalOf = perUnit(() => new Errand("Look in the list to see whether it was withdrawn."));

function askToWithdraw(description, { at, sensor, value }) {
  const { unit, sensors } = description;
  const [errand, result] = [withdrawalOf(unit), spelled(sensors, sensor, value)];
  ask(errand, {
    title: `Withdraw ${result} from ${unit}?`,
    text: `It was drawn at ${fullTime(at)}.`,
    verb: "Withdraw",
    reword: (refusal) => inPlainWords(refusal, description),
    act: async (signature) => {
      const query = { unit, time: toIso(at), sensor, ...signature };
      const { warning } = await write("DELETE", "lab", { query });
      entryOf(unit).noteWithdrawal(at);
      const text = `Withdrawn: ${result} of ${fullTime(at)}.`;
      if (!warning) return ["good", text];
      errand.offer = { accept: (current) => askForReset(current, () => errand.clear()) };
      const advice = "If the estimate is still off, reset the unit, and do not keep what was learnt.";
      return ["uncertain", `${text} It is too late to undo what it did to the estimate. ${advice}`];
    },
  });
}

function resultRow(description, entered) {
  const { at, sensor, value, mark } = entered;
  const time = element("td.quiet", dayAndMinute(at));
  time.title = fullTime(at);
  const result = spelled(description.sensors, sensor, value);
  const withdraw = button("Withdraw", () => askToWithdraw(description, entered));
  return element(
    "tr",
    time,
    element("th", result, mark ? element("small.mark", mark) : ""),
    element("td.number", withdraw),
  );
}

// Builds the view, and returns the function that brings it up to date.
export function buildResults(record) {
  const errand = withdrawalOf(record.description.unit);
  const list = listIn(byId("lab-results").tBodies[0], (each) => resultRow(record.description, each));
  let listed = AT_FIRST;
  byId("lab-all").onclick = () => {
    listed = Infinity;
    redrawNow();
  };
  byId("withdraw-reset").onclick = () => errand.offer.accept(record.description);
  return () => {
    const count = record.lab.length;
    const newest = listed < count || count >= MOST ? `The newest ${Math.min(listed, count)} results` : "";
    setText(byId("lab-count"), newest || (count ? `${count} result${count > 1 ? "s" : ""}` : ""));
    byId("lab-all").hidden = listed >= count;
    list(record.lab.slice(-listed).reverse());
    setState(byId("withdraw-answer"), ...errand.answer);
    byId("withdraw-reset").hidden = !errand.offer;
  };
}
