// Fetches what does not come with the estimates. A failure here loses a detail, and the next round tries again.

import { Refusal, pathOf, repeat, request } from "./api.js";
import { spanQuery, toSeconds } from "./display.js";
import { MOST_EVENTS, POINTS } from "./record.js";
import { redraw } from "./redraw.js";

export const RUNS_LISTED = 200;
const NEWEST_EVENTS = 100;

const whyNot = (error) => (error instanceof Refusal ? error.message : "no answer");

// With an estimate beyond each edge, so that a line reaches it, or an outage is known to cross it.
async function loadHistory(record, { start, end }, newest = -Infinity) {
  const { unit, sample_period: period } = record.description;
  const ask = (path, span, limit) => request(path, { unit, ...spanQuery(span), limit });
  const until = start > -Infinity ? end + 4 * Math.max(period, (end - start) / POINTS) : end;
  try {
    const before = start > 0 ? await ask("history", { start: 0, end: start }, 1) : [];
    const since = before.length ? toSeconds(before[0].time) : start;
    const [past, events] = await Promise.all([
      ask("history", { start, end: until }, POINTS),
      ask("events", { start: since, end: until }, MOST_EVENTS),
    ]);
    const spacing = past.length ? (toSeconds(past.at(-1).time) - toSeconds(past[0].time)) / POINTS : 0;
    record.addHistory([...before, ...past], spacing, Math.min(until, newest));
    record.addEvents(events);
    record.problem = null;
  } catch (error) {
    record.problem = whyNot(error);
  }
  redraw();
}

export function fetchDetails(record, signal) {
  const { unit, revision, has_runs: hasRuns } = record.description;
  const every = (milliseconds, work) => repeat(milliseconds, signal, work);
  const fetchInto = (path, query, take) =>
    request(path, { unit, ...query })
      .then(take)
      .catch(() => {})
      .finally(redraw);
  let truthRounds = 0;
  every(2000, () =>
    fetchInto(pathOf(unit), {}, (description) => {
      if (description.revision === revision) record.description = description;
    }),
  );
  every(5000, () => fetchInto("lab", {}, (entries) => record.setLab(entries)));
  every(1000, async () => {
    const { past, latest } = record;
    if (past && !past.isLoaded) await loadHistory(past, past.fixed, latest?.at);
    if (latest && !record.isLoaded)
      await loadHistory(record, { start: latest.at - record.window, end: Infinity });
  });
  every(2000, async () => {
    if (!record.latest || record.isIdle) return;
    const { run } = record.latest;
    const ahead = await request("forecast", { unit, horizon: record.horizon * 1.3 }).catch(() => null);
    record.forecast = ahead && { ...ahead, run };
  });
  every(2000, async () => {
    const runs = { kind: "run_start,run_end", limit: 2 * RUNS_LISTED };
    if (hasRuns) await fetchInto("events", runs, (found) => record.setRuns(found));
    await fetchInto("events", { limit: NEWEST_EVENTS }, (found) => record.addEvents(found));
  });
  every(500, async () => {
    if (!record.truth.length && truthRounds++ % 10) return; // only the demo has true values
    await fetchInto("page/truth", { after: record.truth.at(-1)?.at ?? 0 }, (rows) => record.addTruth(rows));
  });
}

// Asks again and again what `query` gives. Returns the function that gives {body, problem}, which is empty
// while the last answer is to another question.
export function poll(milliseconds, signal, path, query) {
  let last = {};
  repeat(milliseconds, signal, async () => {
    const question = JSON.stringify(query());
    try {
      last = { question, body: await request(path, query()) };
    } catch (error) {
      last = { ...(last.question === question && last), question, problem: whyNot(error) };
    }
    redraw();
  });
  return () => (last.question === JSON.stringify(query()) ? last : {});
}
