// Talks to the service. Addresses are relative, so the page also works under a proxy's prefix.

// The service speaks at least once a second, so this much silence means that it is gone.
export const SILENCE_MS = 3000;

export class Refusal extends Error {
  constructor(status, reason) {
    super(reason);
    this.status = status;
  }
}

async function send(path, query, options) {
  const response = await fetch(`${path}?${new URLSearchParams(query)}`, options);
  if (response.ok) return response;
  const body = await response.json().catch(() => ({}));
  throw new Refusal(response.status, body.reason ?? `HTTP status ${response.status}`);
}

export async function request(path, query = {}, { timeout = 20000, ...options } = {}) {
  return (await send(path, query, { ...options, signal: AbortSignal.timeout(timeout) })).json();
}

export const pause = (milliseconds) => new Promise((resolve) => setTimeout(resolve, milliseconds));

// Runs `work` again and again until `signal` aborts, never twice at once.
export async function repeat(milliseconds, signal, work) {
  while (!signal.aborted) {
    await work();
    await pause(milliseconds);
  }
}

// Yields a list of new estimates, perhaps empty, whenever the service speaks. Throws once it falls silent.
// EventSource would hide the keep-alive comments, and with them a frozen service.
export async function* follow(unit, signal) {
  const connection = new AbortController();
  const hangUp = () => connection.abort();
  signal.addEventListener("abort", hangUp);
  let watchdog = setTimeout(hangUp, SILENCE_MS);
  try {
    const response = await send("stream", { unit }, { signal: connection.signal });
    const reader = response.body.pipeThrough(new TextDecoderStream()).getReader();
    let unfinished = "";
    for (;;) {
      const { done, value } = await reader.read();
      if (done) throw new Error("the stream ended");
      clearTimeout(watchdog);
      watchdog = setTimeout(hangUp, SILENCE_MS);
      const lines = (unfinished + value).split("\n");
      unfinished = lines.pop();
      yield lines.filter((line) => line.startsWith("data:")).map((line) => JSON.parse(line.slice(5)));
    }
  } finally {
    clearTimeout(watchdog);
    signal.removeEventListener("abort", hangUp);
    hangUp();
  }
}
