// Pointing at the trends, with a mouse, a finger or the keys: the reason for a stretch, and a drag to zoom.

import { byId, clamp, duration, fromTo, fullTime, setState, setText } from "./display.js";
import { lookAt } from "./spans.js";

const DRAG_PIXELS = 12;
const REACH_PIXELS = { mouse: 4, other: 14 }; // how near to a thin stretch is near enough
const TITLES = { uncertain: "Uncertain", bad: "Bad", idle: "Not running", outage: "Outage" };
const [trends, tip] = [byId("trends"), byId("tip")];

// `at` is the time pointed at in `figure`, give or take `reach`. `from` is where a drag began.
export let pointed = {};
let frame = { stretches: [], runs: [] };
let showInCharts = () => {};
let pressed = null;

const abnormal = () => frame.stretches.filter(({ standing }) => standing !== "good");

function pointedStretch() {
  const distance = ({ from, to }) => Math.max(from - pointed.at, pointed.at - to, 0);
  const near = abnormal().filter((each) => distance(each) <= pointed.reach);
  return near.sort((a, b) => distance(a) - distance(b))[0];
}

// A trend has no room for the name of each of many runs.
function pointedRun() {
  const run = frame.runs.find(({ start, end }) => start <= pointed.at && pointed.at < end);
  return run && { standing: "good", id: run.id, began: run.start, ended: run.end };
}

function showTip() {
  const stretch = pointed.from === undefined && (pointedStretch() ?? pointedRun());
  tip.hidden = !stretch;
  if (!stretch) return;
  const { standing, id, began, ended, reason } = stretch;
  const [title, times, why] = tip.children;
  setState(title, standing === "outage" ? "bad" : standing, TITLES[standing] ?? `Run ${id}`);
  const isOver = ended < Infinity;
  setText(times, isOver ? `${fromTo(began, ended)} (${duration(ended - began)})` : `since ${fullTime(began)}`);
  setText(why, standing === "idle" ? "" : (reason ?? ""));
  // Under the chart, or over it if there is no room, so that it does not hide the stretch.
  const { offsetLeft, offsetTop, offsetHeight } = pointed.figure;
  const fits = pointed.figure.getBoundingClientRect().bottom + tip.offsetHeight < innerHeight;
  tip.style.top = `${offsetTop + (fits ? offsetHeight : -tip.offsetHeight)}px`;
  tip.style.left = `${clamp(offsetLeft + 40, 0, tip.offsetParent.clientWidth - tip.offsetWidth - 8)}px`;
}

function point(at = {}) {
  pointed = at;
  showInCharts();
  showTip();
}

function place(event, area) {
  const { left, width } = area.getBoundingClientRect();
  const perPixel = (frame.end + frame.horizon - frame.start) / width;
  return {
    figure: area.closest("figure"),
    at: clamp(frame.start + (event.clientX - left) * perPixel, frame.start, frame.end),
    reach: perPixel * (REACH_PIXELS[event.pointerType] ?? REACH_PIXELS.other),
  };
}

trends.addEventListener("pointerdown", (event) => {
  const area = event.target.closest(".u-over");
  if (!area || event.button || !event.isPrimary) return;
  area.setPointerCapture(event.pointerId);
  point(place(event, area));
  pressed = { x: event.clientX, at: pointed.at };
});

trends.addEventListener("pointermove", (event) => {
  const area = event.target.closest(".u-over");
  if (!area) return point();
  const isDrag = pressed && Math.abs(event.clientX - pressed.x) >= DRAG_PIXELS;
  point({ ...place(event, area), from: isDrag ? pressed.at : undefined });
});

trends.addEventListener("pointerup", () => {
  const { from, at } = pointed;
  pressed = null;
  if (from === undefined) return;
  point();
  if (from !== at) lookAt({ start: Math.min(from, at), end: Math.max(from, at) });
});

// Or the browser would take a quick drag for a fling, and use up the next tap to stop it.
trends.addEventListener("touchmove", (event) => {
  if (pointed.from !== undefined && event.cancelable) event.preventDefault();
});

// The browser has taken the touch for scrolling.
trends.addEventListener("pointercancel", () => {
  pressed = null;
  point();
});

// A finger leaves with every tap, so what it pointed at stays until the next touch.
trends.addEventListener("pointerleave", (event) => event.pointerType === "mouse" && point());
addEventListener("pointerdown", (event) => event.target.closest(".u-over") || point());

function pointAtStretch(figure, stretch) {
  if (stretch) point({ figure, at: (stretch.from + stretch.to) / 2, reach: 0 });
}

trends.addEventListener("focusin", ({ target }) => {
  if (target.matches(":focus-visible")) pointAtStretch(target, abnormal().at(-1));
});
trends.addEventListener("focusout", ({ target }) => target === pointed.figure && point());

trends.addEventListener("keydown", (event) => {
  const at = pointed.at ?? Infinity;
  const stretch = pointedStretch();
  if (event.key === "ArrowLeft")
    pointAtStretch(
      event.target,
      abnormal().findLast(({ to }) => to < at),
    );
  else if (event.key === "ArrowRight")
    pointAtStretch(
      event.target,
      abnormal().find(({ from }) => from > at),
    );
  else if (event.key === "Escape") point();
  else if (event.key === "Enter" && stretch) {
    const margin = (stretch.to - stretch.from) / 2;
    lookAt({ start: stretch.from - margin, end: stretch.to + margin });
  }
});

// Returns the function that takes each new frame. `show` has the charts mark what is pointed at.
export function buildPointing(show) {
  [showInCharts, pressed] = [show, null];
  point();
  return (next) => {
    frame = next;
    const isInSight = pointed.figure?.isConnected && pointed.at >= frame.start && pointed.at <= frame.end;
    point(isInSight ? pointed : {});
  };
}
