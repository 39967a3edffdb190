// The choice of one run as the span of the trends.

import { RUNS_LISTED } from "./details.js";
import { byId, dayAndMinute, listIn } from "./display.js";
import { chosenSpan, endSpanAt, goLive, lookAt } from "./spans.js";

const picker = byId("run");
const endOf = (run) => run.end - 0.001; // the estimate at its end is the next run's

// Builds the view, and returns the function that brings it up to date.
export function buildRunChoice(live) {
  const runAt = (start) => live.runs.find((each) => each.start === start);
  const list = listIn(picker, ([label, value, disabled = false]) =>
    Object.assign(new Option(label, value), { disabled }),
  );
  picker.parentElement.hidden = !live.description.has_runs;
  picker.onchange = () => {
    const run = runAt(Number(picker.value));
    if (run) lookAt({ start: run.start, end: endOf(run), isRun: true });
    else goLive();
  };

  return () => {
    const runs = live.runs.map(({ id, start }) => [`${id} · ${dayAndMinute(start)}`, start]);
    const older = runs.length >= RUNS_LISTED ? [["For older runs, use From–to", "older", true]] : [];
    list([["All", ""], ...runs.reverse(), ...older]);
    const span = chosenSpan();
    const run = span?.isRun && runAt(span.start);
    if (run) endSpanAt(endOf(run));
    const value = run ? String(run.start) : "";
    if (picker.value !== value) picker.value = value;
  };
}
