// The grid of trends, and the buttons that choose what it shows.

import { addressed, amendAddress } from "./address.js";
import { Chart } from "./chart.js";
import { byId, element } from "./display.js";
import { buildPointing } from "./pointing.js";
import { tankOf } from "./process.js";
import { recordToDraw } from "./spans.js";
import { stretchesOf } from "./stretches.js";

// From the second number of runs in a span, each trend takes the whole width, and down to the first it keeps it.
// With one number, the layout would change to and fro as runs pass.
const [FEW_RUNS, MANY_RUNS] = [4, 7];

let charts = [];

function groupsOf({ kind, reactors, network, states, outputs, parameters, inputs, sensors }) {
  const from = (table, names) => names.map((name) => [table, name]);
  const groups = new Map();
  const derived = from("outputs", Object.keys(outputs));
  if (kind === "cstr_train") {
    groups.set("Outputs", derived);
    // Up to three tanks get a column each; a longer train gets a row for each tank.
    const stem = (name) => name.replace(/\d+$/, "");
    const order = (a, b) => (reactors <= 3 && stem(a).localeCompare(stem(b))) || tankOf(a) - tankOf(b);
    const names = Object.keys(states).sort(order);
    groups.set(
      "Concentrations",
      from(
        "states",
        names.filter((name) => !name.startsWith("T")),
      ),
    );
    groups.set(
      "Temperatures",
      from(
        "states",
        names.filter((name) => name.startsWith("T")),
      ),
    );
  } else if (network?.vessels.length > 1) {
    const rest = Object.keys(states).filter((name) => !network.vessels.some((v) => v.states.includes(name)));
    for (const vessel of network.vessels) groups.set(`In ${vessel.name}`, from("states", vessel.states));
    groups.set("Other states", from("states", rest));
    groups.set("Outputs", derived);
  } else {
    const all = from("states", Object.keys(states));
    groups.set(!all.length ? "Outputs" : derived.length ? "Outputs and states" : "States", [...derived, ...all]);
  }
  groups.set("Parameters", from("parameters", Object.keys(parameters)));
  groups.set("Inputs", from("inputs", Object.keys(inputs)));
  groups.set(
    "Other sensors",
    from(
      "sensors",
      Object.keys(sensors).filter((name) => !sensors[name].state),
    ),
  );
  return new Map([...groups].filter(([, members]) => members.length));
}

function inSight(figure) {
  const { top, bottom } = figure.getBoundingClientRect();
  return bottom > -200 && top < innerHeight + 200;
}

// Builds the view, and returns the function that brings it up to date.
export function buildTrends(live) {
  const groups = groupsOf(live.description);
  const { reactors, has_runs: hasRuns, events } = live.description;
  const updatePointing = buildPointing(() => charts.forEach((chart) => chart.showPointed()));

  function update() {
    const { record, span } = recordToDraw();
    const isEmpty = !span || !record.latest;
    byId("trends").style.visibility = isEmpty ? "hidden" : "";
    byId("no-history").hidden = !isEmpty || !record.isLoaded;
    if (isEmpty) return;
    const isLive = record === live && !live.past;
    const frame = {
      ...span,
      isLive,
      horizon: isLive ? live.horizon : 0,
      gaps: record.estimates.map(
        ({ run }, k, all) =>
          k + 1 < all.length && (record.lastsUntil(k) < all[k + 1].at || run !== all[k + 1].run),
      ),
      stretches: stretchesOf(record, span),
      runs: live.runs.filter(({ start, end }) => start <= span.end && end > span.start),
    };
    const { classList } = byId("trends");
    classList.toggle("wide", frame.runs.length >= (classList.contains("wide") ? FEW_RUNS : MANY_RUNS));
    const keys = {
      forecast: frame.isLive,
      outage: frame.stretches.some(({ standing }) => standing === "outage"),
      truth: record.truth.length,
      below: record.lab.some(({ value }) => typeof value === "string"),
      run: hasRuns,
      idle: hasRuns,
      event: events.length,
    };
    for (const [key, isShown] of Object.entries(keys)) byId(`${key}-key`).hidden = !isShown;
    for (const chart of charts.filter((each) => inSight(each.figure))) chart.draw(record, frame);
    updatePointing(frame);
  }

  function show(title) {
    for (const chart of charts) chart.remove();
    charts = groups.get(title).map(([table, name]) => new Chart(live, table, name));
    const inPairs =
      (charts[0].table === "states" && reactors === 2) || (title === "Temperatures" && reactors > 3);
    const columns = inPairs || [2, 4].includes(charts.length) ? 2 : Math.min(charts.length, 3);
    byId("trends").style.setProperty("--columns", columns);
    byId("trends").replaceChildren(...charts.map((chart) => chart.figure));
    for (const button of byId("groups").children)
      button.setAttribute("aria-pressed", button.textContent === title);
    update();
  }

  const buttons = [...groups.keys()].map((title) => {
    const button = element("button", title);
    button.onclick = () => {
      amendAddress({ show: title });
      show(title);
    };
    return button;
  });
  byId("groups").replaceChildren(...buttons);
  show(groups.has(addressed().show) ? addressed().show : buttons[0].textContent);
  return update;
}
