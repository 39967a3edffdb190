// The starts of runs and the model's events. Their names stand in rows above a trend, where they hide nothing.

import { FONT, INK } from "./plot.js";

const ROW_PIXELS = 14;
const LONGEST_LABEL = 24;
const MOST_LINES = 1 / 45; // for each pixel of width. More would hide the trend, so they get ticks alone
const DASHES = { run_start: [], event: [4, 3] };

// From the trend upwards.
const kindsOf = ({ events, has_runs: hasRuns }) => [
  ...(events.length ? ["event"] : []),
  ...(hasRuns ? ["run_start"] : []),
];

export const roomForMarks = (description) => ROW_PIXELS * kindsOf(description).length;

// A name is left out where there is no room, and its tick is then short.
export function drawMarks(plot, { description, events }, { start, end }) {
  const { ctx, bbox } = plot;
  const pixel = devicePixelRatio;
  ctx.save();
  Object.assign(ctx, { fillStyle: INK, lineWidth: pixel, textAlign: "left", textBaseline: "alphabetic" });
  ctx.font = FONT.replace("11px", `${11 * pixel}px`);
  kindsOf(description).forEach((kind, row) => {
    const marks = events.filter((each) => each.kind === kind && each.at >= start && each.at <= end);
    const hasLines = marks.length <= (MOST_LINES * bbox.width) / pixel;
    const base = bbox.top - row * ROW_PIXELS * pixel;
    let free = 0;
    for (const { at, text } of marks) {
      const x = Math.round(plot.valToPos(at, "x", true)) + 0.5;
      const label = text.length > LONGEST_LABEL ? `…${text.slice(1 - LONGEST_LABEL)}` : text;
      const right = x + 3 * pixel + ctx.measureText(label).width;
      const isNamed = x >= free && right <= ctx.canvas.width;
      if (isNamed) {
        ctx.fillText(label, x + 3 * pixel, base - 5 * pixel);
        free = right + 8 * pixel;
      }
      ctx.strokeStyle = INK;
      ctx.setLineDash([]);
      ctx.stroke(new Path2D(`M${x} ${base} v${-(isNamed ? ROW_PIXELS - 1 : 3) * pixel}`));
      ctx.strokeStyle = "#7b838c";
      ctx.setLineDash(DASHES[kind].map((each) => each * pixel));
      if (hasLines) ctx.stroke(new Path2D(`M${x} ${bbox.top} v${bbox.height}`));
    }
  });
  ctx.restore();
}
