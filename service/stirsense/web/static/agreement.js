// Lab against estimate: the figures, the charts, and each result beside what was expected of it.

import { poll } from "./details.js";
import {
  NOTHING,
  Z95,
  byId,
  dayAndMinute,
  duration,
  element,
  fullTime,
  listIn,
  number,
  own,
  setState,
  setText,
  spanQuery,
  toSeconds,
  withInterval,
} from "./display.js";
import { redrawNow } from "./redraw.js";
import { COVERAGE, ERRORS, chartIn, errorOf, isOutside } from "./residuals.js";
import { chosenSpan } from "./spans.js";

const LISTED = 200;
const LIMITS = { below: "<", above: ">" };
const picker = byId("agreement-sensor");
const charts = [chartIn(byId("error-chart"), ERRORS), chartIn(byId("coverage-chart"), COVERAGE)];

const signedNumber = (value, step) => number(value, step).replace(/^(?=[\d.]*[1-9])/, "+");
const twoDigits = (value) => Math.abs(value) / 10;
const percent = (share) => (Number.isFinite(share) ? `${Math.round(100 * share)}%` : NOTHING);

function resultRow(result) {
  const { time, value, limit, expected, quality, source, sd } = result;
  const step = expected ? (Z95 * expected.sd) / 10 : sd;
  const [when, error] = [element("td.quiet", dayAndMinute(toSeconds(time))), element("span")];
  when.title = fullTime(toSeconds(time));
  const off = expected ? signedNumber(errorOf(expected.value, result), step) : NOTHING;
  setState(error, isOutside(result) ? "uncertain" : "good", off);
  const remarks = [
    source === "record_only" && "recorded only",
    expected ? quality !== "good" && `estimate ${quality}` : "not scored",
  ];
  when.append(...remarks.filter(Boolean).map((each) => element("small.mark", each)));
  return element(
    "tr",
    when,
    element(
      "td.number",
      limit ? LIMITS[limit] + Number(value.toPrecision(6)) : number(value, Math.min(step, sd)),
    ),
    element("td.number", withInterval(expected).join(" ")),
    element("td.number", error),
  );
}

function figuresOf(score) {
  const inUnits = (name) => (score.uom ? `${name}, ${score.uom}` : name);
  const size = (value) => number(value, twoDigits(value));
  const both = (text) => [score, score.recent].map(text);
  return [
    ["Results scored", ...both(({ count }) => String(count))],
    ["Within the interval", ...both(({ coverage }) => percent(coverage))],
    [inUnits("Bias"), ...both(({ bias, rms }) => signedNumber(bias, twoDigits(rms)))],
    [inUnits("RMS error"), ...both(({ rms }) => size(rms))],
    ["… of holding the last result", size(score.baselines.last_result), ""],
    ["… of the estimate, on the same results", size(score.compared.rms), ""],
  ];
}

// The largest effect comes first, and has a full bar.
function influenceRow({ name, effect, lag, largest }) {
  const bar = element("i");
  bar.style.width = `${100 * Math.abs(effect / largest)}%`;
  return element(
    "tr",
    element("th", name),
    element("td", bar),
    element("td.number", signedNumber(effect, twoDigits(largest))),
    element("td.number", duration(lag)),
  );
}

// Builds the view, and returns the function that brings it up to date.
export function buildAgreement(live, signal) {
  const { unit, sensors } = live.description;
  const names = [...live.results.keys()];
  byId("agreement-panel").hidden = !names.length;
  if (!names.length) return () => {};
  const answer = poll(10000, signal, "validation", () => ({
    unit,
    results: LISTED,
    ...spanQuery(chosenSpan() ?? {}),
  }));
  const listFigures = listIn(byId("agreement-figures").tBodies[0], ([name, ...values]) =>
    element("tr", element("th", name), ...values.map((each) => element("td.number", each))),
  );
  const listResults = listIn(byId("agreement-results").tBodies[0], resultRow);
  const listInfluences = listIn(byId("influences").tBodies[0], influenceRow);
  let chosen;
  picker.replaceChildren(...names.map((name) => new Option(name, name)));
  picker.hidden = names.length < 2;
  picker.onchange = () => {
    chosen = picker.value;
    redrawNow();
  };

  return () => {
    const { body, problem } = answer();
    const scoreOf = (name) => own(body?.sensors, name);
    const scored = names.filter((name) => scoreOf(name)?.results.length);
    const disagreeing = scored.filter((name) => scoreOf(name).recent.disagrees);
    const name =
      chosen ?? disagreeing[0] ?? scored.find((each) => sensors[each].manual) ?? scored[0] ?? names[0];
    if (picker.value !== name) picker.value = name;
    const part = scoreOf(name)?.results.length === LISTED ? `the newest ${LISTED} results` : "";
    setText(byId("agreement-span"), `${part} ${chosenSpan() ? "in the span shown" : ""}`.trim());
    const remark = byId("agreement-remark");
    if (problem) setState(remark, "uncertain", `The scores have not come: ${problem}.`);
    else if (disagreeing.length)
      setState(remark, "uncertain", `The estimate has stopped agreeing with ${disagreeing.join(", ")}.`);
    else setState(remark, "good", !body ? "Loading…" : scored.includes(name) ? "" : `No result of ${name}.`);
    byId("agreement").hidden = !scored.includes(name);
    if (!scored.includes(name)) return;
    const score = scoreOf(name);
    setText(byId("error-uom"), score.uom ?? "");
    // The recent figures are of the present, whatever the span.
    byId("agreement-figures").classList.toggle("past", Boolean(chosenSpan()));
    listFigures(figuresOf(score));
    listResults(score.results.map((each) => ({ ...each, sd: sensors[name].sd })).reverse());
    setText(byId("learnt-words"), score.learnt);
    setText(byId("effect-heading"), score.uom ? `Effect, ${score.uom}` : "Effect");
    byId("influences").hidden = !score.influences.length;
    listInfluences(score.influences.map((each) => ({ ...each, largest: score.influences[0].effect })));
    for (const draw of charts) draw(score.results);
  };
}
