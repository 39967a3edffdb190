// Keeps the page in touch with the service, and says so at once when it is not.

import { addressed, amendAddress, readAddress } from "./address.js";
import { buildAgreement } from "./agreement.js";
import { Refusal, pathOf, repeat, requestNow } from "./api.js";
import { buildChores, showReloading } from "./chores.js";
import { fetchDetails } from "./details.js";
import { closeDialog, showDialog } from "./dialog.js";
import {
  byId,
  capitalised,
  duration,
  element,
  fullTime,
  setState,
  setText,
  standingOf,
  toSeconds,
} from "./display.js";
import { buildEvents } from "./events.js";
import { buildExplanations } from "./explanations.js";
import { feedOf } from "./feed.js";
import { buildLab } from "./lab.js";
import { buildLookBack } from "./lookback.js";
import { buildObservers, buildParameters, buildSensors } from "./panels.js";
import { buildProcess } from "./process.js";
import { UnitRecord } from "./record.js";
import { drawWith, redraw, redrawNow } from "./redraw.js";
import { buildResults } from "./results.js";
import { showRole } from "./role.js";
import { buildRunChoice } from "./runs.js";
import { startSpans } from "./spans.js";
import { buildTrends } from "./trends.js";
import { showUnits } from "./units.js";

const POLL_MS = 500;
const LONG_SILENCE_MS = 30000;
const BUILDERS = [
  buildProcess,
  buildRunChoice,
  buildLookBack,
  buildTrends,
  buildExplanations,
  buildAgreement,
  buildEvents,
  buildLab,
  buildResults,
  buildParameters,
  buildSensors,
  buildObservers,
  buildChores,
];

const service = { units: [], health: {}, problem: null, heardAt: null };
let watched = null; // {name, stop, record, connection, problem, live}
let built = { record: null, updates: [] };

const summaryOf = (name) => service.units.find((each) => each.unit === name);
const isOverdue = (age, summary) => age > Math.max(3, 3 * summary?.sample_period);

function describeLoss(error) {
  if (error instanceof Refusal && error.status !== 502 && error.status !== 504) {
    return `No data: ${error.message}.`;
  }
  const since = service.heardAt ? ` since ${fullTime(service.heardAt)}` : "";
  return `No contact with the service${since}. The values below are old. Trying again.`;
}

function showAlerts(problem) {
  const { link_problem: link, store_problem: store, config_problem: config } = problem ? {} : service.health;
  const alerts = [
    ["bad", problem],
    ["bad", capitalised(link)],
    ["uncertain", capitalised(config)],
    ["uncertain", store && `Store: ${store}`],
    ["bad", !problem && capitalised(service.health.writer_problem)],
    ["uncertain", !problem && capitalised(service.health.partner_problem)],
    ["uncertain", !problem && service.health.lims_problem],
  ].filter(([, text]) => text);
  const box = byId("alerts");
  if (box.children.length !== alerts.length) box.replaceChildren(...alerts.map(() => element("p")));
  alerts.forEach(([quality, text], index) => setState(box.children[index], quality, text));
  byId("link").hidden = Boolean(problem) || !service.heardAt;
  setState(byId("link"), link ? "bad" : "good", link ? "Plant link down" : "Plant link up");
  showRole(problem ? {} : service.health);
}

function showHeadline(problem) {
  const summary = summaryOf(watched.name);
  const latest = watched.record?.latest;
  const known = !problem && (watched.live || document.hidden);
  const shown = known ? ((watched.live && latest) || summary) : {};
  const [quality, reason] = [standingOf(shown), shown.reason];
  if (quality) setState(byId("quality"), quality, quality);
  else setState(byId("quality"), problem ? "bad" : "good", problem ? "no contact" : "loading");
  setText(byId("unit-name"), watched.name);
  setText(byId("run-name"), shown.run ? `Run ${shown.run}` : "");
  setText(byId("reason"), reason ?? "");
  const overdue = known && isOverdue(summary?.age, summary);
  const age = overdue ? `, ${duration(summary.age)} old` : "";
  setText(byId("clock"), latest ? `Plant time ${fullTime(latest.at)}${age}` : "");
  document.querySelector("main").dataset.shown = quality ?? "bad";
  document.title = `${watched.name}: ${byId("quality").textContent} – stirsense`;
}

// The outage that goes on: the service holds its last estimate, or the page has lost the service.
function silenceOf({ latest }, problem) {
  const summary = summaryOf(watched.name);
  if (!latest || !summary?.time) return null;
  const to = toSeconds(summary.time) + summary.age + Date.now() / 1000 - service.heardAt;
  const isHeld = summary.time === latest.time && ["uncertain", "bad"].includes(latest.standing);
  if (!(problem || isHeld) || !isOverdue(to - latest.at, summary)) return null;
  return {
    from: latest.at,
    to,
    reason: problem ? "the page has no contact with the service" : latest.reason,
  };
}

function draw() {
  const isGone = watched && !summaryOf(watched.name);
  const problem =
    service.problem ?? (isGone ? `The configuration has no unit ${watched.name}.` : watched?.problem);
  showAlerts(problem);
  showUnits(service.units, watched?.name, Boolean(service.problem));
  showDialog();
  showReloading();
  // Another unit's numbers must not stand under this one's name, even for a moment.
  document.querySelector("main").hidden = !watched?.record || isGone;
  if (watched) showHeadline(problem);
  const { record, connection } = watched ?? {};
  if (!record || isGone || document.hidden) return;
  record.silence = silenceOf(record, problem);
  if (built.record !== record) {
    startSpans(record);
    built = { record, updates: BUILDERS.map((build) => build(record, connection.signal)) };
  }
  for (const update of built.updates) update();
}

// Follows one unit until a restart or a reload builds it anew, which may have changed the model.
async function connect(view) {
  const connection = new AbortController();
  const hangUp = () => connection.abort();
  view.stop.signal.addEventListener("abort", hangUp);
  let record, feed, description;
  let heardAt = Date.now();
  await repeat(POLL_MS, connection.signal, async () => {
    try {
      description ??= await requestNow(pathOf(view.name));
      const estimates = await (feed ??= feedOf(description))();
      // After a long silence, or a computer's sleep, the history is fetched again.
      if (!estimates || Date.now() - heardAt > LONG_SILENCE_MS) hangUp();
      if (connection.signal.aborted) return void (view.live = false);
      const isFirst = !record;
      record ??= new UnitRecord(description, Number(byId("window").value));
      estimates.forEach((estimate) => record.add(estimate));
      Object.assign(view, { record, connection, live: true, problem: null });
      heardAt = Date.now();
      if (isFirst) {
        fetchDetails(record, connection.signal);
        redrawNow();
      }
    } catch (error) {
      Object.assign(view, { live: false, problem: describeLoss(error) });
    } finally {
      redraw();
    }
  });
  view.stop.signal.removeEventListener("abort", hangUp);
}

function watch(name) {
  watched?.stop.abort();
  if (name !== watched?.name) closeDialog();
  const { record, connection } = name === watched?.name ? watched : {};
  const view = (watched = {
    name,
    stop: new AbortController(),
    record,
    connection,
    problem: null,
    live: false,
  });
  redrawNow();
  // A tab out of sight needs only its title, which the list of units gives.
  if (!document.hidden) repeat(0, view.stop.signal, () => connect(view));
}

// Once chosen, a unit stays so. If a reload removes it, no other takes its place on an operator's screen.
function watchAddressed(url) {
  if (!service.units.length) return;
  readAddress(url);
  const { unit, last } = addressed();
  amendAddress({ unit: unit || service.units[0].unit });
  if (windows().includes(Number(last))) byId("window").value = Number(last);
  watch(addressed().unit);
}

const watchAgain = () => watched && watch(watched.name);

async function pollService() {
  try {
    [service.units, service.health] = await Promise.all([requestNow("units"), requestNow("healthz")]);
    [service.problem, service.heardAt] = [null, Date.now() / 1000];
    if (!watched) {
      chooseWindow();
      watchAddressed(location.href);
    }
  } catch (error) {
    service.problem = describeLoss(error);
  }
  redraw();
}

const windows = () => [...byId("window").options].map((option) => Number(option.value));

// The shortest window that holds a thousand samples of the first unit.
function chooseWindow() {
  const choices = windows();
  byId("window").value =
    choices.find((each) => each >= 1000 * service.units[0].sample_period) ?? choices.at(-1);
}

drawWith(draw);
addEventListener("hashchange", ({ newURL }) => watchAddressed(newURL));
addEventListener("resize", redraw);
addEventListener("scroll", redraw);
document.addEventListener("visibilitychange", watchAgain);
byId("window").addEventListener("change", () => {
  amendAddress({ last: byId("window").value });
  watchAgain();
});
repeat(1000, new AbortController().signal, pollService);
