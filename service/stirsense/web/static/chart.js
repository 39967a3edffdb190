// One trend: an estimate with its band and forecast, and whatever was read of it.

import {
  Z95,
  element,
  localDateTime,
  localTime,
  number,
  own,
  setText,
  toSeconds,
  withInterval,
} from "./display.js";
import { quantityOf } from "./record.js";

const FONT = '11px "Segoe UI", "Helvetica Neue", Arial, sans-serif';
const INK = "#22272d";
const SHADES = { uncertain: "rgba(240, 170, 20, 0.25)", bad: "rgba(200, 30, 30, 0.2)", idle: "#dfe1e4" };
const BARS = { uncertain: 2, bad: 5, idle: 0 };
const LONGEST_LABEL = 24;
const DAY = 86400;
const TIME_STEPS = [5, 10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200, 10800, 21600, 43200];
TIME_STEPS.push(...[1, 2, 7, 14, 28, 91, 364].map((days) => days * DAY)); // a run may last for months

const line = (stroke, width, dash) => ({ stroke, width, dash, points: { show: false } });
const dots = (size, stroke, fill, width) => ({
  paths: () => null,
  points: { show: true, size, stroke, fill, width },
});
const edge = () => line("transparent", 1);

// In the order of drawing, which is also that of the tables in `Chart.draw`.
const series = (readingsOnly) => [
  {},
  readingsOnly ? line(INK, 1.25) : dots(2.5, "#8a919a", "#8a919a", 0),
  edge(),
  edge(),
  line("#59616b", 1.75),
  edge(),
  edge(),
  line("#59616b", 1.75, [2, 3]),
  line("#000", 1.1, [7, 4]),
  dots(6, INK, INK, 1),
  dots(10, INK, "#fff", 2),
];
const BANDS = [
  { series: [2, 3], fill: "rgba(110, 120, 132, 0.27)" },
  { series: [5, 6], fill: "rgba(110, 120, 132, 0.13)" },
];

const finite = (values) => values.filter(Number.isFinite);
const median = (values) => finite(values).sort((a, b) => a - b)[finite(values).length >> 1] ?? 0;

// [times, upper, lower, values] from rows of [time, {value, sd}]. The band stops at the model's bounds.
function band(rows, { min, max }) {
  const edgeAt = (sign) =>
    rows.map(([, each]) =>
      Number.isFinite(each?.value)
        ? Math.min(Math.max(each.value + sign * Z95 * each.sd, min ?? -Infinity), max ?? Infinity)
        : null,
    );
  return [rows.map(([at]) => at), edgeAt(1), edgeAt(-1), rows.map(([, each]) => each?.value ?? null)];
}

function points(rows, start, end) {
  const shown = rows.filter(({ at }) => at >= start && at <= end).sort((a, b) => a.at - b.at);
  return [shown.map(({ at }) => at), shown.map(({ value }) => value ?? null)];
}

// The first wide band, a far forecast or a spike would flatten all the rest, so they may run off the chart.
function valueRange(past, ahead, certain, doubtful) {
  const [, upper, lower, values] = past;
  const widest = 1.5 * median(values.map((value, k) => (value === null ? null : upper[k] - lower[k])));
  const edges = values.flatMap((value, k) =>
    value === null ? [] : [Math.min(upper[k], value + widest), Math.max(lower[k], value - widest)],
  );
  const core = finite([...edges, upper.at(-1), lower.at(-1), ...certain]);
  if (!core.length) return [0, 1];
  let [low, high] = [Math.min(...core), Math.max(...core)];
  const reach = (high - low) / 2;
  const near = finite([...ahead.slice(1).flat(), ...doubtful]);
  low = Math.max(Math.min(low, ...near), low - reach);
  high = Math.min(Math.max(high, ...near), high + reach);
  const margin = Math.max((high - low) * 0.08, Math.abs(high) * 1e-6) || 1;
  return high > low
    ? [low - margin, high + margin]
    : [low - (Math.abs(low) / 100 || 1), high + (Math.abs(low) / 100 || 1)];
}

export class Chart {
  #plot;
  #frame;
  #range = [0, 1];
  #limits = [[], []];
  #readout = element("span.readout");
  #canvas = element("div.canvas");

  // `table` is "states", "outputs" or "parameters", or else "inputs" or "sensors" for what is only read.
  constructor(record, table, name) {
    Object.assign(this, { record, table, name });
    this.about = record.description[table][name];
    this.readingsOnly = table === "inputs" || table === "sensors";
    this.sources = this.readingsOnly ? [name] : table === "parameters" ? [] : record.sensorsOf(name);
    const title = element("figcaption", element("b", name), element("span.quiet", this.about.uom ?? ""));
    title.append(this.#readout);
    this.figure = element("figure", title, this.#canvas);
    this.figure.dataset.name = name;
  }

  // `frame` is what all charts share: {start, end, horizon, gaps, abnormal}.
  draw(record, frame) {
    [this.record, this.#frame] = [record, frame];
    const { table, name, about } = this;
    const within = (rows) => points(rows, frame.start, record.run ? frame.end : Infinity);
    const rows = (pick) =>
      record.estimates.flatMap((each, k) => {
        const row = [each.at, pick(each) ?? null];
        return frame.gaps[k] ? [row, [each.at + 0.001, null]] : [row];
      });
    const sampled = this.sources.filter((each) => record.results.has(each));
    const continuous = this.sources.find((each) => !record.results.has(each));
    // What is read of an empty vessel would only stretch the scale of the estimate.
    const pick = (each) =>
      this.readingsOnly ? own(each.readings, continuous) : quantityOf(each, "readings", continuous);
    const read = continuous === undefined ? [] : rows(pick);
    const readings = [read.map(([at]) => at), read.map(([, value]) => value)];
    const past = band(this.readingsOnly ? [] : rows((each) => quantityOf(each, table, name)), about);
    const ahead = band(this.#forecastRows(), about);
    const truth = within(record.truth.map(({ at, values }) => ({ at, value: own(values, name) })));
    const results = within(sampled.flatMap((each) => record.results.get(each)));
    const entered = sampled.flatMap((each) => record.labResults(each));
    const lab = within(entered.filter((each) => !each.isLimit));
    this.#limits = within(entered.filter((each) => each.isLimit));

    const measured = [...readings[1], ...results[1]];
    const certain = [...truth[1], ...lab[1], ...this.#limits[1], ...(this.readingsOnly ? measured : [])];
    this.#range = valueRange(past, ahead, certain, measured);
    const data = uPlot.join([readings, past, ahead, truth, results, lab]);
    const size = { width: this.#canvas.clientWidth, height: this.#canvas.clientHeight };
    this.#plot ??= new uPlot(this.#options(size), data, this.#canvas);
    if (this.#plot.width !== size.width) this.#plot.setSize(size);
    this.#plot.setData(data);
    this.#showReadout();
  }

  remove() {
    this.#plot?.destroy();
  }

  #forecastRows() {
    const { forecast, latest } = this.record;
    const path = own(forecast?.[this.table], this.name);
    if (!path || latest.quality === "bad" || forecast.run !== latest.run) return [];
    const rows = forecast.times.map((time, k) => [toSeconds(time), { value: path.value[k], sd: path.sd[k] }]);
    const known = rows.filter(([at, { value, sd }]) => at > latest.at && value !== null && sd !== null);
    return [[latest.at, own(latest[this.table], this.name)], ...known];
  }

  // The newest value, or the one under the pointer. Any but the current one comes with its time.
  #showReadout() {
    const left = this.#plot?.cursor.left ?? -1;
    const wanted = left >= 0 ? this.#plot.posToVal(left, "x") : Infinity;
    const estimate = this.record.estimates.findLast((each) => each.at <= wanted);
    if (!estimate) return setText(this.#readout, "");
    const isCurrent = left < 0 && !this.record.run;
    const value = this.readingsOnly
      ? number(
          isCurrent ? this.record.reading(this.name)?.value : own(estimate.readings, this.name),
          this.about.sd,
        )
      : withInterval(quantityOf(estimate, this.table, this.name)).join(" ");
    setText(this.#readout, isCurrent ? value : `${localTime(estimate.at)}  ${value}`);
    this.#readout.classList.toggle("current", !this.record.run);
    this.#readout.classList.toggle("unusable", estimate.standing === "bad");
  }

  #shade(plot) {
    const { ctx, bbox } = plot;
    const x = (at) => Math.max(plot.valToPos(at, "x", true), bbox.left);
    ctx.save();
    ctx.fillStyle = "#fff";
    ctx.fillRect(bbox.left, bbox.top, x(this.#frame.end) - bbox.left, bbox.height);
    for (const { from, to, value } of this.#frame.abnormal) {
      const width = Math.max(x(to) - x(from), 2);
      ctx.fillStyle = SHADES[value];
      ctx.fillRect(x(from), bbox.top, width, bbox.height);
      ctx.fillStyle = INK; // a bar on top, for those who cannot see the tint
      ctx.fillRect(x(from), bbox.top, width, BARS[value] * devicePixelRatio);
    }
    ctx.restore();
  }

  // A line where a run starts, and a dashed one for an event. A name is left out where there is no room.
  #markEvents(plot) {
    const { ctx, bbox } = plot;
    const pixel = devicePixelRatio;
    const rows = { run_start: { y: 14, dash: [], free: 0 }, event: { y: 27, dash: [4, 3], free: 0 } };
    ctx.save();
    ctx.beginPath();
    ctx.rect(bbox.left - pixel, bbox.top, bbox.width + pixel, bbox.height);
    ctx.clip();
    Object.assign(ctx, { strokeStyle: INK, fillStyle: INK, lineWidth: pixel, textAlign: "left" });
    Object.assign(ctx, { font: FONT.replace("11px", `${11 * pixel}px`), textBaseline: "alphabetic" });
    for (const { at, kind, text } of this.record.events) {
      const row = own(rows, kind);
      if (!row || at < this.#frame.start) continue;
      const x = Math.round(plot.valToPos(at, "x", true)) + 0.5;
      ctx.setLineDash(row.dash.map((each) => each * pixel));
      ctx.stroke(new Path2D(`M${x} ${bbox.top} v${bbox.height}`));
      if (x < row.free) continue;
      const label = text.length > LONGEST_LABEL ? `…${text.slice(1 - LONGEST_LABEL)}` : text;
      ctx.fillText(label, x + 3 * pixel, bbox.top + row.y * pixel);
      row.free = x + ctx.measureText(label).width + 6 * pixel;
    }
    ctx.restore();
  }

  // A triangle hangs from the limit that a lab result was below.
  #markLimits(plot) {
    const [[times, limits], side] = [this.#limits, 10 * devicePixelRatio];
    plot.ctx.save();
    plot.ctx.fillStyle = INK;
    times.forEach((at, k) => {
      const [x, y] = [plot.valToPos(at, "x", true), plot.valToPos(limits[k], "y", true)];
      plot.ctx.fill(new Path2D(`M${x - side / 2} ${y} h${side} L${x} ${y + side} z`));
    });
    plot.ctx.restore();
  }

  #options(size) {
    const axis = {
      font: FONT,
      stroke: "#59616b",
      grid: { stroke: "#e3e5e8", width: 1 },
      ticks: { show: false },
    };
    const times = (_, ticks, _axis, _space, step) =>
      ticks.map((at) => localDateTime(at).slice(...(step < DAY ? [11, step < 60 ? 19 : 16] : [5, 10])));
    const values = (_, ticks, _axis, _space, step) => {
      const place = String(step.toExponential()).includes(".") ? step / 10 : step;
      return ticks.map((value) => number(value, place * 1.01));
    };
    const fitLabels = (_, labels) => 10 + 6.2 * Math.max(5, ...(labels ?? []).map((label) => label.length));
    return {
      ...size,
      padding: [6, 18, 0, 0],
      legend: { show: false },
      cursor: { y: false, points: { show: false }, drag: { x: false, y: false }, sync: { key: "trends" } },
      series: series(this.readingsOnly),
      bands: BANDS.map((each) => ({ ...each })),
      scales: {
        x: { time: false, range: () => [this.#frame.start, this.#frame.end + this.#frame.horizon] },
        y: { range: () => this.#range },
      },
      axes: [
        { ...axis, size: 20, gap: 3, space: 62, incrs: TIME_STEPS, values: times },
        { ...axis, size: fitLabels, gap: 4, space: 24, values },
      ],
      hooks: {
        drawClear: [(plot) => this.#shade(plot)],
        draw: [(plot) => this.#markEvents(plot), (plot) => this.#markLimits(plot)],
        setCursor: [() => this.#showReadout()],
      },
    };
  }
}
