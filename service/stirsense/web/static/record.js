// What the page knows about one unit over the trend's span, in bounded memory.

import { own, standingOf, toSeconds } from "./display.js";

export const POINTS = 600;

function dropBefore(rows, time) {
  const first = rows.findIndex((row) => row.at >= time);
  rows.splice(0, first < 0 ? rows.length - 1 : first - 1); // one stays, so that a line reaches the edge
}

// Once there are too many rows, one stays for each slice of time, and those at a change if they are few.
function thinned(rows, differ) {
  if (rows.length <= 2 * POINTS) return rows;
  const slice = (row) => Math.floor((POINTS * (row.at - rows[0].at)) / (rows.at(-1).at - rows[0].at));
  const keep = (test) =>
    rows.filter((row, k) => !k || slice(row) > slice(rows[k - 1]) || test(row, rows[k - 1]));
  const withChanges = keep(differ);
  return withChanges.length < 1.5 * POINTS ? withChanges : keep(() => false);
}

// An estimate's {value, sd} of a state, a parameter or an output. Between runs there is none.
export const quantityOf = (estimate, table, name) =>
  estimate?.standing === "idle" ? undefined : own(estimate?.[table], name);

export class UnitRecord {
  estimates = []; // bodies of /estimate, with `at` in seconds and `standing`
  results = new Map(); // by sampled sensor: {at, value}, at the time that the sample was drawn
  truth = []; // {at, values}
  lab = []; // {at, sensor, value, confirmed}, as entered
  events = []; // {at, kind, text}, as in /events
  runs = []; // {id, start, end}, oldest first; one that goes on ends at Infinity
  forecast = null;
  isLoaded = false; // whether the history of `run` has come

  // With `run`, it holds that run and not the recent past.
  constructor(description, window, run) {
    Object.assign(this, { description, window, run });
    for (const [name, sensor] of Object.entries(description.sensors)) {
      if (sensor.sampled || sensor.manual) this.results.set(name, []);
    }
  }

  get latest() {
    return this.estimates.at(-1);
  }

  get isIdle() {
    return this.latest?.standing === "idle";
  }

  // The span to draw. It grows to the window as data comes in.
  get span() {
    const end = this.latest.at;
    if (this.run) return { start: this.run.start, end: Math.max(end, this.run.start + 1) };
    return { start: Math.max(end - this.window, Math.min(this.estimates[0].at, end - 30)), end };
  }

  get horizon() {
    const { start, end } = this.span;
    return this.run ? 0 : Math.round((end - start) / 5);
  }

  add(estimate) {
    const rows = this.estimates;
    estimate.at = toSeconds(estimate.time);
    estimate.standing = standingOf(estimate);
    // An estimate is sent again when its quality changes or a lab result corrects it.
    while (rows.length && rows.at(-1).at >= estimate.at) rows.pop();
    rows.push(estimate);
    dropBefore(rows, estimate.at - this.window);
    this.estimates = thinned(rows, (a, b) => ["standing", "observer", "run"].some((key) => a[key] !== b[key]));
    for (const [name, results] of this.results) {
      const { delay, manual } = this.description.sensors[name];
      if (manual) continue; // its results come from /lab, which knows of withdrawals
      const [at, value] = [estimate.at - delay, own(estimate.readings, name)];
      if (value === undefined || at <= results.at(-1)?.at) continue;
      results.push({ at, value });
      dropBefore(results, at - this.window);
      if (results.length > POINTS) results.shift();
    }
  }

  // History may arrive after the first live estimates.
  addHistory(past) {
    const live = this.estimates.splice(0);
    for (const results of this.results.values()) results.length = 0;
    for (const estimate of [...past, ...live]) this.add(estimate);
  }

  // Keeps the record of one run abreast of the live one.
  follow(live, run) {
    Object.assign(this, { run, lab: live.lab, truth: live.truth });
    if (!this.isLoaded) return;
    const isNews = (since) => (each) => each.at >= since && each.at < run.end;
    const estimates = live.estimates.filter(isNews(this.latest?.at ?? run.start));
    for (const estimate of estimates) if (estimate.run === run.id) this.add(estimate);
    this.events.push(...live.events.filter(isNews((this.events.at(-1)?.at ?? run.start) + 0.001)));
  }

  setEvents(events) {
    this.events = events.map(({ time, kind, text }) => ({ at: toSeconds(time), kind, text }));
  }

  // From the events that start and end them.
  setRuns(events) {
    this.runs = events.flatMap(({ time, kind, text }, index) => {
      const end = index + 1 < events.length ? toSeconds(events[index + 1].time) : Infinity;
      return kind === "run_start" ? [{ id: text, start: toSeconds(time), end }] : [];
    });
  }

  addTruth(rows) {
    if (!rows.length) return;
    this.truth.push(...rows.map(([at, values]) => ({ at, values })));
    dropBefore(this.truth, rows.at(-1)[0] - this.window);
    this.truth = thinned(this.truth, () => false);
  }

  setLab(entries) {
    this.lab = entries.flatMap(({ time, values, confirmed }) =>
      Object.entries(values).map(([sensor, value]) => ({ at: toSeconds(time), sensor, value, confirmed })),
    );
  }

  // A sensor's lab results in model units. For one like "<0.01", `value` is the limit.
  labResults(name) {
    const { scale, offset } = this.description.sensors[name];
    const entered = this.lab.filter((each) => each.sensor === name);
    return entered.map(({ at, value }) => {
      const isLimit = typeof value === "string";
      return { at, value: (isLimit ? Number(value.slice(1)) : value) * scale + offset, isLimit };
    });
  }

  // The newest {at, value} of a sensor or an input, if it has one. A result from an earlier run says nothing now.
  reading(name) {
    if (this.results.has(name)) {
      const newest = [this.results.get(name).at(-1), this.labResults(name).at(-1)].filter(Boolean);
      const { run } = this.latest ?? {};
      const before = this.estimates.findLast((each) => each.run !== run)?.at ?? -Infinity;
      const since = this.isIdle ? Infinity : Math.max(before, this.runs.at(-1)?.start ?? -Infinity);
      return newest.filter(({ at }) => at >= since).sort((a, b) => a.at - b.at).at(-1);
    }
    const value = own(this.latest?.readings, name);
    return value === undefined ? undefined : { at: this.latest.at, value };
  }

  sensorsOf(state) {
    const sensors = this.description.sensors;
    return Object.keys(sensors).filter((name) => sensors[name].state === state);
  }

  // Whether estimates are missing after the one at `index`. Older ones may be thinned, hence the comparison.
  gapAfter(index) {
    const step = (from) => this.estimates[from + 1]?.at - this.estimates[from]?.at || 0;
    const { start, end } = this.span;
    const usual = Math.max(step(index - 1), this.description.sample_period, (end - start) / POINTS);
    return index > 0 && step(index) > 5 * Math.max(usual, Math.min(step(index + 1), step(index + 2)));
  }

  // The time until which the estimate at `index` stands.
  lastsUntil(index) {
    return (this.estimates[this.gapAfter(index) ? index : index + 1] ?? this.latest).at;
  }

  // The stretches {from, to, value} over which a field of the estimate stays the same.
  stretches(field) {
    const found = [];
    this.estimates.forEach((estimate, index) => {
      const to = this.lastsUntil(index);
      const last = found.at(-1);
      if (last?.value === estimate[field] && last.to === estimate.at) last.to = to;
      else found.push({ from: estimate.at, to, value: estimate[field] });
    });
    return found;
  }
}
