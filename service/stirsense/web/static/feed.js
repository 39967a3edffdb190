// Asks for a unit's newest estimate again and again. A browser has six connections to a host for all of its
// windows together, so a stream for each would leave none for anything else.

import { request, requestNow } from "./api.js";

const MOST_SKIPPED = 100;
const SKIPPED_MS = 1000; // the newest estimate waits no longer for them

// An analyser's result shows only in the estimate of the sample that brought it. Gives null if they have not come.
async function skippedBetween(last, next) {
  if (!last || next.sequence - last.sequence <= 1) return [];
  const query = { unit: next.unit, start: last.time, end: next.time, limit: MOST_SKIPPED };
  const found = await request("history", query, { timeout: SKIPPED_MS }).catch(() => null);
  return found && found.filter(({ time }) => last.time < time && time < next.time);
}

// Gives the function that asks once. That gives the new estimates, or null if the unit has been built anew.
export function feedOf({ unit, revision }) {
  let [last, lastText] = [null, "null"];
  return async () => {
    const answer = await requestNow("page/latest", { unit });
    if (answer.revision !== revision) return null;
    const [{ estimate }, text] = [answer, JSON.stringify(answer.estimate)];
    if (text === lastText) return [];
    const skipped = await skippedBetween(last, estimate);
    [last, lastText] = skipped ? [estimate, text] : [last, ""]; // or they are asked for again
    return [...(skipped ?? []), estimate];
  };
}
