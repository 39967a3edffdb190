// One trend: an estimate with its band and forecast, and whatever was read of it.

import {
  DAY,
  Z95,
  dayAndMinute,
  element,
  localTime,
  number,
  own,
  setText,
  toSeconds,
  withInterval,
} from "./display.js";
import { drawMarks, roomForMarks } from "./marks.js";
import { INK, axes, dots, line } from "./plot.js";
import { pointed } from "./pointing.js";
import { quantityOf } from "./record.js";
import { shadeStretches } from "./shading.js";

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
  #cursor = element("div.cursor");
  #canvas = element("div.canvas");

  // `table` is "states", "outputs" or "parameters", or else "inputs" or "sensors" for what is only read.
  constructor(record, table, name) {
    Object.assign(this, { record, table, name });
    this.about = record.description[table][name];
    this.readingsOnly = table === "inputs" || table === "sensors";
    this.sources = this.readingsOnly ? [name] : table === "parameters" ? [] : record.sensorsOf(name);
    const title = element("span.title", element("b", name), " ", element("span.quiet", this.about.uom ?? ""));
    this.figure = element("figure", element("figcaption", title, this.#readout), this.#canvas);
    Object.assign(this.figure, { tabIndex: 0, ariaLabel: `Trend of ${name}` });
    this.figure.dataset.name = name;
  }

  // `frame` is what all charts share: {start, end, horizon, isLive, gaps, stretches, runs}.
  draw(record, frame) {
    [this.record, this.#frame] = [record, frame];
    const { table, name, about } = this;
    const within = (rows) => points(rows, frame.start, frame.isLive ? Infinity : frame.end);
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
    const ahead = band(frame.isLive ? this.#forecastRows() : [], about);
    const truth = within([
      ...record.truth.map(({ at, values }) => ({ at, value: own(values, name) })),
      ...record.outages.map(({ from }) => ({ at: from + 0.001, value: null })),
    ]);
    const results = within(sampled.flatMap((each) => record.results.get(each)));
    const entered = sampled.flatMap((each) => record.labResults(each));
    const lab = within(entered.filter((each) => !each.isLimit));
    this.#limits = within(entered.filter((each) => each.isLimit));

    // Estimates beyond the edges only lead the lines there, and have no say in the scale.
    const inFrame = (columns) =>
      columns.map((each) =>
        each.filter((_, k) => columns[0][k] >= frame.start && columns[0][k] <= frame.end),
      );
    const measured = [...inFrame(readings)[1], ...results[1]];
    const certain = [...truth[1], ...lab[1], ...this.#limits[1], ...(this.readingsOnly ? measured : [])];
    this.#range = valueRange(inFrame(past), ahead, certain, measured);
    const data = uPlot.join([readings, past, ahead, truth, results, lab]);
    const size = { width: this.#canvas.clientWidth, height: this.#canvas.clientHeight };
    this.#plot ??= new uPlot(this.#options(size), data, this.#canvas);
    if (this.#plot.width !== size.width || this.#plot.height !== size.height) this.#plot.setSize(size);
    this.#plot.setData(data);
    this.showPointed();
  }

  remove() {
    this.#plot?.destroy();
  }

  #forecastRows() {
    const { forecast, latest } = this.record;
    const path = own(forecast?.[this.table], this.name);
    if (!path || this.record.silence || latest.quality === "bad" || forecast.run !== latest.run) return [];
    const rows = forecast.times.map((time, k) => [toSeconds(time), { value: path.value[k], sd: path.sd[k] }]);
    const known = rows.filter(([at, { value, sd }]) => at > latest.at && value !== null && sd !== null);
    return [[latest.at, own(latest[this.table], this.name)], ...known];
  }

  // Marks the time that is pointed at, or the span that is being dragged, and gives the value there.
  showPointed() {
    if (!this.#plot) return;
    const { start, end, horizon } = this.#frame;
    const { at, from = at } = pointed;
    const share = (seconds) => `${(100 * seconds) / (end + horizon - start)}%`;
    this.#cursor.hidden = at === undefined;
    this.#cursor.style.left = share(Math.min(from, at) - start);
    this.#cursor.style.width = share(Math.abs(at - from));
    this.#showReadout(Math.min(at ?? end, end));
  }

  // Any value but the current one comes with its time.
  #showReadout(at) {
    const { start, end, isLive, stretches } = this.#frame;
    const isCurrent = isLive && pointed.at === undefined;
    const isMissing = stretches.some(
      ({ from, to, standing }) => standing === "outage" && from < at && at <= to,
    );
    const estimate = isCurrent ? this.record.latest : this.record.estimates.findLast((each) => each.at <= at);
    if (!estimate || (isMissing && !isCurrent)) return setText(this.#readout, "");
    const value = this.readingsOnly
      ? number(
          isCurrent ? this.record.reading(this.name)?.value : own(estimate.readings, this.name),
          this.about.sd,
        )
      : withInterval(quantityOf(estimate, this.table, this.name)).join(" ");
    const time = end - start < DAY ? localTime(estimate.at) : dayAndMinute(estimate.at);
    setText(this.#readout, isCurrent ? value : `${time}  ${value}`);
    this.#readout.classList.toggle("current", isCurrent);
    this.#readout.classList.toggle("unusable", estimate.standing === "bad");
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
    return {
      ...size,
      padding: [Math.max(6, roomForMarks(this.record.description)), 18, 0, 0],
      legend: { show: false },
      cursor: { show: false },
      series: series(this.readingsOnly),
      bands: BANDS.map((each) => ({ ...each })),
      scales: {
        x: { time: false, range: () => [this.#frame.start, this.#frame.end + this.#frame.horizon] },
        y: { range: () => this.#range },
      },
      axes: axes(),
      hooks: {
        init: [(plot) => plot.over.append(this.#cursor)],
        drawClear: [(plot) => shadeStretches(plot, this.#frame)],
        drawAxes: [(plot) => drawMarks(plot, this.record, this.#frame)],
        draw: [(plot) => this.#markLimits(plot)],
      },
    };
  }
}
