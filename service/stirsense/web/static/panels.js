// The side panels: observers, parameters and sensors. Each builder returns the function that updates it.

import { NOTHING, byId, duration, element, number, own, setState, setText, withInterval } from "./display.js";
import { healthOf, readingText } from "./process.js";
import { quantityOf } from "./record.js";

const OBSERVERS = {
  elo: "Extended Luenberger observer",
  ekf: "Extended Kalman filter",
  ukf: "Unscented Kalman filter",
  qkf: "Gauss–Hermite quadrature Kalman filter",
  pf: "Particle filter",
  adaptive: "Kalman filter that also estimates the parameters",
  mhe: "Moving-horizon estimator",
};

export function fill(id, items) {
  byId(id).tBodies[0].replaceChildren(...items.map(([row]) => row));
  return (shared) => items.forEach(([, update]) => update(shared));
}

export function clearLane(canvas, { start, end }) {
  canvas.width = Math.round(canvas.clientWidth * devicePixelRatio); // which also clears it
  const context = canvas.getContext("2d");
  context.fillStyle = "#3a4048";
  return { context, x: (at) => ((at - start) / (end - start)) * (canvas.width - 1) };
}

function drawLane(canvas, stretches, span) {
  const { context, x } = clearLane(canvas, span);
  for (const { from, to } of stretches)
    context.fillRect(x(from), 0, Math.max(x(to) - x(from), 1), canvas.height);
}

export function buildObservers(record) {
  const items = record.description.observers.map((name) => {
    const [title, lane, score] = [element("th", name), element("canvas.lane"), element("span", NOTHING)];
    const row = element("tr", title, element("td", lane), element("td.number", score));
    title.title = OBSERVERS[name] ?? "";
    const update = (stretches) => {
      const { status = "active", failures = 0, score: points } = own(record.latest.observers, name) ?? {};
      row.setAttribute("aria-current", name === record.latest.observer);
      const text = status === "active" ? number(points, Math.abs(points) < 100 ? 0.1 : 1) : status;
      if (record.isIdle) setState(score, "good", NOTHING);
      else setState(score, status === "failed" ? "uncertain" : "good", text);
      score.title = `${failures} numerical failure${failures === 1 ? "" : "s"} so far`;
      drawLane(
        lane,
        stretches.filter((each) => each.value === name),
        record.span,
      );
    };
    return [row, update];
  });
  const update = fill("observers", items);
  byId("observer-panel").hidden = record.description.kind === "regression";
  return () => {
    if (!record.latest) return;
    setText(byId("lane-span"), `Selected in the last ${duration(record.span.end - record.span.start)}`);
    update(record.stretches("observer"));
  };
}

export function buildParameters(record) {
  const items = Object.entries(record.description.parameters).map(([name, { uom }]) => {
    const cells = [element("td.number"), element("td.quiet")];
    const row = element("tr", element("th", name), ...cells, element("td.quiet", uom ?? ""));
    const update = () =>
      withInterval(quantityOf(record.latest, "parameters", name)).forEach((text, k) =>
        setText(cells[k], text),
      );
    return [row, update];
  });
  byId("parameter-panel").hidden = !items.length;
  return fill("parameters", items);
}

export function buildSensors(record) {
  const { sensors, inputs } = record.description;
  const items = Object.entries({ ...sensors, ...inputs }).map(([name, { uom }]) => {
    const [value, state] = [element("td.number"), element("span.state")];
    const row = element(
      "tr",
      element("th", name),
      value,
      element("td.quiet", uom ?? ""),
      element("td", state),
    );
    const update = () => {
      const [health, reading] = [healthOf(record, name), record.reading(name)];
      setText(value, readingText(record, name));
      if (health !== "ok") setState(state, "uncertain", health.replaceAll("_", " "));
      else if (!record.latest || record.isIdle) setState(state, "good", NOTHING);
      else if (!record.results.has(name)) setState(state, "good", "ok");
      else setState(state, "good", reading ? `${duration(record.latest.at - reading.at)} ago` : "no result");
    };
    return [row, update];
  });
  return fill("sensors", items);
}
