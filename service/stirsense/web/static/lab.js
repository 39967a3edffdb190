// The form for the results of one sample.

import { byId, duration, element, listIn, own, setState, setText, uomOf, zoneName } from "./display.js";
import { entryOf } from "./entry.js";
import { redrawNow } from "./redraw.js";
import { parseTime, zonesOf } from "./typed.js";
import { bindUser } from "./writes.js";

const PAUSE_MS = 60 * 1000; // for which Drawn stands still once it has the focus, so that it can be edited
const [form, rows, time, zone, note] = ["form", "values", "time", "zone", "note"].map((name) =>
  byId(`lab-${name}`),
);
const showUser = bindUser(byId("lab-by"), byId("lab-token"));
const valueFields = () => [...rows.querySelectorAll("input")];
let pausedUntil = 0;

function valueRow({ name, label, uom, index }) {
  const field = Object.assign(element("input"), { id: index ? "" : "lab-value", spellcheck: false });
  field.title = "A number, or <0.01 for a result below that limit";
  field.dataset.sensor = name;
  return element("label", element("span", label), field, element("span", uom));
}

// These outlive a reconnection, and with them the focus.
const listValues = listIn(rows, valueRow);
const listZones = listIn(zone, (offset) => new Option(zoneName(offset), offset));

function fill(field, text) {
  if (field.value !== text) field.value = text;
}

// Builds the view, and returns the function that brings it up to date.
export function buildLab(record) {
  const { unit, sensors } = record.description;
  const entry = entryOf(unit);
  const names = [...record.results.keys()].sort((a, b) => sensors[b].manual - sensors[a].manual);
  byId("lab-panel").hidden = byId("to-lab").hidden = !names.length;

  function rowOf(name, index) {
    const sensor = own(sensors, name);
    const about = sensor ? sensor.state : "removed";
    return { name, index, label: [null, name].includes(about) ? name : `${name} (${about})`, uom: uomOf(sensor) };
  }

  form.onsubmit = (event) => {
    event.preventDefault();
    entry.submit(record);
  };
  form.oninput = ({ target }) => {
    if (target === time) entry.setTime(time.value, String(zonesOf(time.value)[0] ?? ""));
    else if (target === zone) entry.setTime(entry.time, zone.value);
    else if (target === note) entry.note = note.value;
    else if (rows.contains(target)) entry.setValue(target.dataset.sensor, target.value);
    update();
  };
  byId("lab-now").onclick = () => {
    entry.setNow(record.now);
    redrawNow();
  };
  byId("lab-accept").onclick = () => entry.offer.accept();
  byId("lab-correct").onclick = () => {
    entry.dropAnswer();
    redrawNow();
    const field = valueFields().find((each) => each.value);
    field.focus();
    field.select();
  };

  function update() {
    const at = record.now;
    const isPaused = [time, zone].includes(document.activeElement) && Date.now() < pausedUntil;
    if (entry.followsClock && at && !isPaused) entry.followClock(at);
    const zones = zonesOf(entry.time);
    listZones(zones);
    zone.hidden = zones.length < 2;
    fill(time, entry.time);
    fill(zone, entry.zone);
    fill(note, entry.note);
    const age = at && entry.zone ? at - parseTime(entry.time, entry.zone) : NaN;
    const ago = age < 0 ? "in the future" : age >= 0 ? `${duration(age)} ago` : "";
    setText(byId("lab-age"), entry.followsClock && at ? "now" : ago);
    byId("lab-now").style.visibility = entry.followsClock || !at ? "hidden" : "";

    // If a reload has taken a sensor away, a typed value stays, but goes to no other sensor by itself.
    listValues([...new Set([...names, ...entry.values.keys()])].map(rowOf));
    for (const field of valueFields()) fill(field, entry.values.get(field.dataset.sensor) ?? "");
    showUser();
    setState(byId("lab-answer"), ...entry.answer);
    byId("lab-enter").ariaDisabled = entry.isBusy;
    byId("lab-choice").hidden = !entry.offer;
    setText(byId("lab-accept"), entry.offer?.label ?? "");
  }
  return update;
}

time.onfocus = time.onpointerdown = zone.onfocus = () => (pausedUntil = Date.now() + PAUSE_MS);
byId("to-lab").onclick = () => {
  form.scrollIntoView({ block: "center" });
  valueFields()[0].focus();
};
