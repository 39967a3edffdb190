// The form for a lab result, and the list from which one can be withdrawn.

import { Refusal, request } from "./api.js";
import {
  byId,
  element,
  fullTime,
  localDateTime,
  offsetAt,
  own,
  setState,
  setText,
  toIso,
  toSeconds,
  withInterval,
  zoneName,
} from "./display.js";

const LISTED = 50;
const [form, sensorField, timeField, zoneField, valueField, tokenField] = [
  "form",
  "sensor",
  "time",
  "zone",
  "value",
  "token",
].map((name) => byId(`lab-${name}`));

let followsPlantTime = true; // until the user starts on an entry
let unitInForm;

// A number, or text like "<0.01" for a result below that limit.
function parseValue(text) {
  return /^<./.test(text) ? `<${parseNumber(text.slice(1).trim())}` : parseNumber(text);
}

function parseNumber(text) {
  if (/^[+-]?[1-9]\d{0,2},\d{3}$/.test(text))
    throw new Error(`${text} can be read in two ways; use a point.`);
  if (!/^[+-]?(\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?$/i.test(text)) throw new Error(`${text} is not a number.`);
  return Number(text.replace(",", "."));
}

const entryInForm = () =>
  [unitInForm, ...[sensorField, timeField, zoneField, valueField].map((field) => field.value)].join();
const wallClock = () => Date.parse(`${timeField.value}Z`) / 1000;

// When the clocks go back an hour comes twice, and the user must be able to say which is meant.
function offerZones(preferred) {
  const wall = wallClock();
  const near = new Set([offsetAt(wall - 86400), offsetAt(wall + 86400)]);
  const valid = [...near].filter((offset) => offsetAt(wall - 60 * offset) === offset);
  zoneField.replaceChildren(
    ...valid.map((each) => new Option(zoneName(each), each, false, each === preferred)),
  );
  zoneField.hidden = valid.length < 2;
}

function sampleTime() {
  if (!zoneField.value) throw new Error("That time does not exist in this time zone.");
  return wallClock() - 60 * Number(zoneField.value);
}

function uomOf(sensor) {
  if (!sensor) return "";
  return sensor.scale === 1 && sensor.offset === 0 ? (sensor.uom ?? "") : "unscaled";
}

// The question about a surprising value is void once anything in the form changes.
function dropQuestion() {
  if (!byId("lab-choice").hidden) setState(byId("lab-answer"), "good", "");
  byId("lab-choice").hidden = true;
}

async function write(method, query, body) {
  const headers = { "Content-Type": "application/json" };
  if (tokenField.value) headers.Authorization = `Bearer ${tokenField.value.trim()}`;
  try {
    return await request("lab", query, { method, headers, body: body && JSON.stringify(body) });
  } catch (error) {
    if (!(error instanceof Refusal)) throw new Error("No answer. It is safe to send it again.");
    if (error.status !== 401) throw new Error(`Refused: ${error.message}`);
    tokenField.hidden = tokenField.labels[0].hidden = false;
    tokenField.focus();
    throw new Error(tokenField.value ? "The token is wrong." : "Enter the token, then try again.");
  }
}

// Builds the view, and returns the function that brings it up to date. `reload` fetches the results anew.
export function buildLab(record, reload) {
  const { unit, sensors } = record.description;
  const names = [...record.results.keys()];
  names.sort((a, b) => sensors[b].manual - sensors[a].manual);
  byId("lab-panel").hidden = !names.length;

  // An entry that is half typed outlives a reconnection, but never moves to another unit.
  const kept = unitInForm === unit ? sensorField.value : undefined;
  if (!names.includes(kept)) {
    valueField.value = "";
    followsPlantTime = true;
    dropQuestion();
    setState(byId("lab-answer"), "good", "");
  }
  unitInForm = unit;
  const label = (name) =>
    [null, name].includes(sensors[name].state) ? name : `${name} (${sensors[name].state})`;
  sensorField.replaceChildren(...names.map((name) => new Option(label(name), name, false, name === kept)));
  sensorField.onchange = () => setText(byId("lab-uom"), uomOf(own(sensors, sensorField.value)));
  sensorField.onchange();

  // `action` gives the quality and the text of the answer.
  async function attempt(button, action) {
    button.disabled = true;
    dropQuestion();
    try {
      setState(byId("lab-answer"), ...(await action()));
    } catch (error) {
      setState(byId("lab-answer"), "uncertain", error.message);
    }
    button.disabled = false;
    reload();
  }

  async function enter(result) {
    const { status, warning } = await write("POST", {}, result);
    valueField.value = "";
    valueField.blur();
    followsPlantTime = true;
    const outcome = status === "duplicate" ? "Known already" : "Accepted";
    const at = toSeconds(result.time);
    const run = record.runs.find(({ start, end }) => start <= at && at < end);
    const text = `${outcome} for ${unit}${run ? `, run ${run.id},` : ""} at ${fullTime(at)}.`;
    return warning ? ["uncertain", `${text} ${warning}.`] : ["good", text];
  }

  function question(result, sensor, expected) {
    const [correct, send] = [byId("lab-correct"), byId("lab-confirm")];
    correct.onclick = () => {
      dropQuestion();
      valueField.focus();
      valueField.select();
    };
    send.onclick = () => attempt(send, () => enter({ ...result, confirmed: true }));
    byId("lab-choice").hidden = false;
    const amount = [...withInterval(expected), uomOf(own(sensors, sensor))].join(" ").trim();
    return ["uncertain", `Not sent: ${result.values[sensor]} is far from the expected ${amount}. Is it right?`];
  }

  form.onsubmit = (event) => {
    event.preventDefault();
    attempt(form.querySelector("button"), async () => {
      const [sensor, typed] = [sensorField.value, entryInForm()];
      const values = { [sensor]: parseValue(valueField.value.trim()) };
      const result = { unit, time: toIso(sampleTime()), values };
      const { expected, warning } = await write("POST", {}, { ...result, dry_run: true });
      if (!warning) return enter(result);
      if (entryInForm() !== typed) return ["uncertain", "Not sent, since the form has changed."];
      return question(result, sensor, expected[sensor]);
    });
  };

  function resultRow({ at, sensor, value, confirmed }) {
    const amount = `${value} ${uomOf(own(sensors, sensor))}`.trim();
    const button = element("button", "Withdraw");
    button.onclick = () => {
      if (!confirm(`Withdraw ${sensor} = ${amount} of ${fullTime(at)} from ${unit}?`)) return;
      const query = { unit, time: toIso(at), sensor };
      attempt(button, () => write("DELETE", query).then(() => ["good", "Withdrawn."]));
    };
    const time = element("td.quiet", localDateTime(at).slice(5, 16).replace("T", " "));
    time.title = fullTime(at);
    return element(
      "tr",
      time,
      element("th", sensor),
      element("td.number", amount, confirmed ? element("small.mark", "confirmed") : ""),
      element("td.number", button),
    );
  }

  let listed;
  return () => {
    if (followsPlantTime && record.latest) {
      timeField.value = localDateTime(record.latest.at);
      offerZones(offsetAt(record.latest.at));
    }
    const newest = record.lab.slice(-LISTED).reverse();
    if (JSON.stringify(newest) === listed) return;
    listed = JSON.stringify(newest);
    byId("lab-results").tBodies[0].replaceChildren(...newest.map(resultRow));
  };
}

form.addEventListener("focusin", () => (followsPlantTime = false));
form.addEventListener("input", () => (followsPlantTime = false));
form.addEventListener("input", dropQuestion);
timeField.addEventListener("input", () => offerZones());
