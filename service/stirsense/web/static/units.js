// The list of units, and how many of them are not good.

import { byId, element, setState, standingOf } from "./display.js";
import { entryOf } from "./entry.js";

const FILTER_FROM = 9;
let rows = new Map();

const linkTo = (name) => `#${encodeURIComponent(name)}`;

function filter() {
  const wanted = byId("unit-search").value.trim().toLowerCase();
  const abnormalOnly = byId("unit-abnormal").checked;
  for (const [name, { item, state }] of rows) {
    const isNormal = ["good", "idle"].includes(state.dataset.quality);
    item.hidden = !name.toLowerCase().includes(wanted) || (abnormalOnly && isNormal);
  }
}

function build(names) {
  rows = new Map();
  for (const name of names) {
    const state = element("span.state");
    const waiting = element("small.waiting", "Lab result not entered");
    const link = element("a", element("span.name", name), state);
    link.href = linkTo(name);
    rows.set(name, { item: element("li", link, waiting), link, state, waiting });
  }
  byId("units").replaceChildren(...[...rows.values()].map((row) => row.item));
  byId("unit-filter").hidden = names.length < FILTER_FROM;
}

export function showUnits(units, selected, lost) {
  const names = units.map((each) => each.unit);
  if (names.join("\n") !== [...rows.keys()].join("\n")) build(names);
  for (const summary of units) {
    const [{ unit, reason }, quality] = [summary, standingOf(summary)];
    const { link, state, waiting } = rows.get(unit);
    waiting.hidden = unit === selected || !entryOf(unit).isWaiting;
    setState(state, lost ? "bad" : quality, lost ? "unknown" : quality);
    link.title = reason && !lost ? `${unit}: ${reason}` : unit;
    if (unit === selected && link.getAttribute("aria-current") !== "true") {
      link.scrollIntoView({ block: "nearest", inline: "nearest" });
    }
    link.setAttribute("aria-current", unit === selected);
  }
  filter();

  const count = (quality) => units.filter((each) => standingOf(each) === quality).length;
  const abnormal = ["bad", "uncertain"].filter(count);
  const total = `${units.length} unit${units.length === 1 ? "" : "s"}`;
  const tally = byId("tally");
  tally.hidden = lost || !units.length;
  const counts = abnormal.map((quality) => `${count(quality)} ${quality}`).join(", ");
  if (abnormal.length) setState(tally, abnormal[0], `${counts} of ${total}`);
  else if (count("idle")) setState(tally, "good", `${total}: ${count("good")} good, ${count("idle")} idle`);
  else setState(tally, "good", `${total}, all good`);
}

byId("unit-filter").addEventListener("input", filter);
