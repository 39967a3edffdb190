// Which span the trends show: the recent past, or one that the user has looked back to.

import { addressed, amendAddress } from "./address.js";
import { hurry } from "./api.js";
import { toIso, toSeconds } from "./display.js";
import { UnitRecord } from "./record.js";
import { redrawNow } from "./redraw.js";

const FEWEST_SAMPLES = 5;
const LAST_TIME = toSeconds("2999-01-02T00:00:00Z");

let live;
let trail = []; // the spans looked at, the one shown last. It outlives a reconnection.
let drawn; // the record that was drawn last

export const chosenSpan = () => trail.at(-1);

const spelled = (at, ifOpen) => (Number.isFinite(at) ? toIso(at).replace(".000", "") : ifOpen);
const fieldsOf = (span) => ({
  from: span && spelled(span.start, "first"),
  to: span && spelled(span.end, "now"),
  run: span?.isRun && "1",
});

// As a trail. It is empty unless the address has a span that makes sense.
function addressedSpans() {
  const { from, to, run } = addressed();
  const start = from === "first" ? -Infinity : toSeconds(from);
  const end = to === "now" ? Infinity : toSeconds(to);
  const isKnown = (at) => Math.abs(at) === Infinity || (at >= 0 && at < LAST_TIME);
  return start < end && isKnown(start) && isKnown(end) ? [{ start, end, isRun: Boolean(run) }] : [];
}

function take(spans) {
  trail = spans;
  const fixed = chosenSpan();
  amendAddress(fieldsOf(fixed));
  live.past = fixed && new UnitRecord(live.description, Infinity, fixed);
}

function go(spans) {
  take(spans);
  hurry();
  redrawNow();
}

export function lookAt({ start, end, ...rest }) {
  const lack = Math.max(FEWEST_SAMPLES * Math.max(live.description.sample_period, 1) - (end - start), 0) / 2;
  go([...trail, rest.isRun ? { start, end, ...rest } : { start: start - lack, end: end + lack }]);
}

export const goBack = () => go(trail.slice(0, -1));
export const goLive = () => go([]);

export function startSpans(record) {
  const [{ from, to }, shown] = [addressed(), fieldsOf(chosenSpan())];
  const isSame = record.description.unit === live?.description.unit && shown.from === from && shown.to === to;
  live = drawn = record;
  take(isSame ? trail : addressedSpans());
}

// For a run that has ended since it was chosen.
export function endSpanAt(end) {
  if (chosenSpan().end < Infinity || end === Infinity) return;
  chosenSpan().end = end;
  amendAddress(fieldsOf(chosenSpan()));
}

// The record to draw, and the {start, end} to draw it over, once that is known. Until the finer estimates of
// a new span have come, the ones in hand stand in for them.
export function recordToDraw() {
  const { past } = live;
  if (!past) return { record: (drawn = live), span: live.latest && live.span };
  past.follow(live);
  if (past.isLoaded) drawn = past;
  const start = past.fixed.start > -Infinity ? past.fixed.start : drawn.estimates[0]?.at;
  const end = past.fixed.end < Infinity ? past.fixed.end : (live.now ?? drawn.latest?.at);
  return { record: drawn, span: start <= end ? { start, end: Math.max(end, start + 1) } : undefined };
}
