// Maintenance: taking a sensor out of service and back, resetting a unit, and reloading the configuration.

import { pathOf } from "./api.js";
import { ask } from "./dialog.js";
import { button, byId, capitalised, element, listIn, setState } from "./display.js";
import { Errand, perUnit, write } from "./writes.js";

const RELOAD_MS = 15 * 60 * 1000; // a new model has to be compiled
const newErrand = () => new Errand("Look under Events to see whether it was done.");
const [errandOf, reloading] = [perUnit(newErrand), newErrand()];

function askForSensor(unit, sensor, inService) {
  ask(errandOf(unit), {
    title: inService
      ? `Put ${sensor} of ${unit} back in service?`
      : `Take ${sensor} of ${unit} out of service?`,
    text: inService
      ? "Its readings count again from the next sample."
      : "The estimate goes on without its readings until it is put back, also after a restart.",
    verb: inService ? "Put back" : "Take out",
    act: async (signature) => {
      const body = { in_service: inService, ...signature };
      const { status } = await write("PUT", `${pathOf(unit)}/sensors/${encodeURIComponent(sensor)}`, { body });
      if (status === "unchanged") {
        const state = `${sensor} of ${unit} was ${inService ? "back in" : "out of"} service already`;
        return ["uncertain", `Nothing was changed: ${state}. Events says who did that, and why.`];
      }
      return ["good", `${sensor} of ${unit} was ${inService ? "put back in" : "taken out of"} service.`];
    },
  });
}

// Nothing is kept unless the user says so, since what was learnt may be the very thing that is wrong.
export function askForReset({ unit, parameters, sensors }, whenDone = () => {}) {
  const learnt = [
    Object.keys(parameters).length && "about the constants",
    Object.values(sensors).some((each) => each.sampled) && "from the lab",
  ].filter(Boolean);
  const advice = learnt.length ? " Keep what was learnt only if no wrong result or reading has misled it." : "";
  ask(errandOf(unit), {
    title: `Reset ${unit}?`,
    text: `The estimate starts afresh and has to settle again. This cannot be undone. The history stays.${advice}`,
    verb: "Reset",
    option: learnt.length ? `Keep what was learnt ${learnt.join(" and ")}` : "",
    act: async (signature, isKept) => {
      await write("POST", `${pathOf(unit)}/reset`, { body: { keep_parameters: isKept, ...signature } });
      whenDone();
      return ["good", `${unit} was reset${isKept ? ", and kept what it had learnt" : ""}.`];
    },
  });
}

byId("reload").onclick = () =>
  ask(reloading, {
    title: "Reload the configuration?",
    text: "The service reads its file again, for all units. If it has a fault, the old one stays in force.",
    verb: "Reload",
    act: async (body) => [
      "good",
      capitalised((await write("POST", "reload", { body, timeout: RELOAD_MS })).text),
    ],
  });

export const showReloading = () => setState(byId("reload-answer"), ...reloading.answer);

// Builds the view, and returns the function that brings it up to date.
export function buildChores(live) {
  const { unit } = live.description;
  const picker = byId("chore-sensor");
  const offer = listIn(picker, (name) => new Option(name, name));
  const listOut = listIn(byId("out-of-service"), (name) =>
    element(
      "li.pair",
      element("span", `${name} is out of service`),
      button("Put back…", () => askForSensor(unit, name, true)),
    ),
  );
  byId("take-out").onclick = () => askForSensor(unit, picker.value, false);
  byId("reset").onclick = () => askForReset(live.description);
  return () => {
    const { sensors } = live.description;
    const named = (inService) =>
      Object.keys(sensors).filter((name) => sensors[name].in_service === inService);
    offer(named(true));
    listOut(named(false));
    picker.parentElement.hidden = !named(true).length;
    setState(byId("chore-answer"), ...errandOf(unit).answer);
  };
}
