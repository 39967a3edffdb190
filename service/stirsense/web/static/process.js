// The current values: as tanks for a train or a network, and as one table for any other model.

import { NOTHING, byId, duration, element, number, own, setState, setText, withInterval } from "./display.js";
import { diagram } from "./network.js";
import { quantityOf } from "./record.js";

const ROWS_PER_TABLE = 6;
const VESSEL_WIDTH = 400; // with its table, and the streams to the next

export const tankOf = (state) => Number(/\d+$/.exec(state)?.[0]);

export const healthOf = (record, name) => (!record.isIdle && own(record.latest?.health, name)) || "ok";

export function readingText(record, name) {
  const sd = own(record.description.sensors, name)?.sd;
  const { value, isLimit } = record.reading(name) ?? {};
  return isLimit ? `<${Number(value.toPrecision(6))}` : number(value, sd);
}

function showReading(cell, record, name) {
  const [health, reading] = [healthOf(record, name), record.reading(name)];
  setState(cell, health === "ok" ? "good" : "uncertain", readingText(record, name));
  const age =
    reading && record.results.has(name) ? `, drawn ${duration(record.latest.at - reading.at)} ago` : "";
  cell.classList.toggle("sampled", record.results.has(name));
  cell.title = `${name}: ${health.replaceAll("_", " ")}${age}`;
}

// `table` is "states" or "outputs".
function stateTable(record, names, updates, table = "states") {
  const head = element("tr", element("th"), element("th.number", "Estimate"), element("th", "± 95%"));
  const hasReadings = table === "states" || names.some((name) => record.sensorsOf(name).length);
  head.append(element("th.number", hasReadings ? "Measured" : ""), element("th"));
  const rows = names.map((name) => {
    const [value, interval] = [element("td.number.estimate"), element("td.quiet")];
    const sensors = record.sensorsOf(name);
    const reading = element(sensors.length ? "span.measured" : "span.quiet", hasReadings ? NOTHING : "");
    updates.push(() => {
      const [shown, half] = withInterval(quantityOf(record.latest, table, name));
      setText(value, shown);
      setText(interval, half);
      const suspect = sensors.find((each) => healthOf(record, each) !== "ok");
      const sensor = suspect ?? sensors.find((each) => record.reading(each)) ?? sensors[0];
      if (sensor !== undefined) showReading(reading, record, sensor);
    });
    const uom = element("td.quiet", record.description[table][name].uom ?? "");
    const row = element("tr", element("th", name), value, interval, element("td.number", reading), uom);
    row.dataset.state = name;
    return row;
  });
  return element("table", element("thead", head), element("tbody", ...rows));
}

// An input that no equation uses has a box of its own, since it need not be a feed.
function inputBox(record, title, updates, regressionOnly = false) {
  const inputs = Object.entries(record.description.inputs).filter(
    ([, each]) => each.regression_only === regressionOnly,
  );
  const rows = inputs.map(([name, { uom }]) => {
    const reading = element("span.measured");
    updates.push(() => showReading(reading, record, name));
    return element("tr", element("th", name), element("td.number", reading), element("td.quiet", uom ?? ""));
  });
  return rows.length ? [element("div.inputs", element("h2", title), element("table", ...rows))] : [];
}

function tanks(record, updates) {
  const { reactors, states } = record.description;
  const drawn = Array.from({ length: reactors }, (_, index) => {
    const names = Object.keys(states).filter((name) => tankOf(name) === index + 1);
    const vessel = element("div.vessel", stateTable(record, names, updates));
    return element("div.tank", element("h2", `Reactor ${index + 1}`), element("div.jacket", vessel));
  });
  const others = Object.keys(states).filter((name) => !(tankOf(name) >= 1 && tankOf(name) <= reactors));
  return [...inputBox(record, "Feed", updates), ...drawn, ...tables(record, others, updates)];
}

// The estimates stand within the vessels where there is room, and otherwise below the diagram.
function vessels(record, updates) {
  const { network, states } = record.description;
  const table = (vessel) => stateTable(record, vessel.states, updates);
  const fits = network.vessels.length * VESSEL_WIDTH < document.querySelector("main").clientWidth;
  const below = (fits ? [] : network.vessels).map((each) =>
    element("div.states", element("h2", each.name), table(each)),
  );
  const others = Object.keys(states).filter((name) => !network.vessels.some((v) => v.states.includes(name)));
  const drawn = element("div.diagram", diagram(network, (vessel) => (fits ? [table(vessel)] : [])));
  return [drawn, ...below, ...tables(record, others, updates), ...inputBox(record, "Inputs", updates)];
}

function tables(record, names, updates, table = "states") {
  const size = Math.ceil(names.length / Math.ceil(names.length / ROWS_PER_TABLE));
  const made = [];
  for (let start = 0; start < names.length; start += size) {
    made.push(element(`div.${table}`, stateTable(record, names.slice(start, start + size), updates, table)));
  }
  return made;
}

// Builds the view, and returns the function that brings it up to date.
export function buildProcess(record) {
  const updates = [];
  const { kind, states, outputs } = record.description;
  const parts =
    kind === "cstr_train"
      ? tanks(record, updates)
      : kind === "reactions"
        ? vessels(record, updates)
        : [...tables(record, Object.keys(states), updates), ...inputBox(record, "Inputs", updates)];
  parts.push(...inputBox(record, kind === "regression" ? "Inputs" : "Not in the equations", updates, true));
  byId("process").dataset.kind = kind;
  byId("process").replaceChildren(...tables(record, Object.keys(outputs), updates, "outputs"), ...parts);
  return () => updates.forEach((update) => update());
}
