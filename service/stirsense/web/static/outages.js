// Finds the outages. The service notes each as an event, but only once it is over, and older releases noted
// none. So they are also told from the steps between estimates.

import { toSeconds } from "./display.js";

const STEPS_MISSED = 3;

const samplesBetween = (earlier, later) => Math.max(later.sequence - earlier.sequence || 1, 1);

// The time per sample among a few estimates. Older ones may be from before `sample_period` was edited.
function paceOf(rows) {
  const paces = rows.slice(1).map((row, k) => (row.at - rows[k].at) / samplesBetween(rows[k], row));
  return paces.length > 1 ? Math.min(...paces) : 0;
}

// Whether estimates are missing between `earlier` and `later`. Stored ones come thinned to `spacing`.
// Live ones may skip some, which their count gives away.
export function isOutage(earlier, later, period, spacing) {
  const [last, next] = [earlier.at(-1), later[0]];
  if (!last) return false;
  const pace = Math.max(period, paceOf(earlier.slice(-4)), paceOf(later));
  const usual = spacing === undefined ? pace * samplesBetween(last, next) : Math.max(pace, spacing);
  return next.at - last.at > STEPS_MISSED * usual;
}

// The {from, to} of each, oldest first. An event has the exact times, so it replaces the gap that it lies in.
export function mergeOutages(gaps, events) {
  const noted = events
    .filter(({ kind }) => kind === "outage")
    .map(({ at, until }) => ({ from: at, to: toSeconds(until) }));
  const unnoted = gaps.filter((gap) => !noted.some(({ from, to }) => from < gap.to && to > gap.from));
  return [...noted, ...unnoted].sort((a, b) => a.from - b.from);
}
