// Talks to the service. Addresses are relative, so the page also works under a proxy's prefix.

// A service that takes this long over a question that costs it nothing is gone.
const SILENCE_MS = 3000;

export class Refusal extends Error {
  constructor(status, body) {
    super(body.reason ?? `HTTP status ${status}`);
    Object.assign(this, { status, body });
  }
}

export const address = (path, query) => `${path}?${new URLSearchParams(query)}`;
export const pathOf = (unit) => `units/${encodeURIComponent(unit)}`;

export async function request(path, query = {}, { timeout = 20000, ...options } = {}) {
  const signal = AbortSignal.timeout(timeout);
  const response = await fetch(address(path, query), { priority: "low", ...options, signal });
  if (response.ok) return response.json();
  throw new Refusal(response.status, await response.json().catch(() => ({})));
}

// It goes ahead of all that waits for one of the browser's connections.
export const requestNow = (path, query) => request(path, query, { timeout: SILENCE_MS, priority: "high" });

const alarms = new Set();

// Runs `work` again and again until `signal` aborts, never twice at once.
export async function repeat(milliseconds, signal, work) {
  while (!signal.aborted) {
    let wake;
    const woken = new Promise((resolve) => alarms.add((wake = resolve)));
    await work();
    setTimeout(wake, milliseconds);
    await woken;
    alarms.delete(wake);
  }
}

// Cuts every pause of `repeat` short, since the user has changed something or wants to see something else.
export const hurry = () => alarms.forEach((wake) => wake());
