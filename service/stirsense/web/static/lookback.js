// The controls for the span of the trends, and the link that downloads it.

import { address } from "./api.js";
import { byId, fromTo, localDateTime, setState, setText, spanQuery } from "./display.js";
import { chosenSpan, goBack, goLive, lookAt, recordToDraw } from "./spans.js";

const [form, fromField, toField] = ["span-form", "span-from", "span-to"].map(byId);

function showForm(isShown) {
  form.hidden = !isShown;
  byId("span-choose").setAttribute("aria-expanded", isShown);
}

// Builds the view, and returns the function that brings it up to date.
export function buildLookBack(live) {
  const now = () => live.now ?? Date.now() / 1000;
  const shown = () => recordToDraw().span ?? { start: now() - live.window, end: now() };

  // Scales the span about its middle, and shifts it by so many widths, but no further into the future.
  // Zooming in leaves out what has not happened yet.
  function move(scale, shift) {
    const { start, end: given } = shown();
    const end = scale < 1 && start < now() ? Math.min(given, now()) : given;
    const width = (end - start) * scale;
    const last = Math.min((start + end) / 2 + (shift + 0.5) * width, Math.max(now(), end));
    lookAt({ start: Math.max(last - width, 0), end: last });
  }

  byId("span-earlier").onclick = () => move(1, -0.5);
  byId("span-later").onclick = () => move(1, 0.5);
  byId("span-in").onclick = () => move(0.5, 0);
  byId("span-out").onclick = () => move(2, 0);
  byId("span-all").onclick = () => lookAt({ start: -Infinity, end: Infinity });
  byId("span-back").onclick = goBack;
  byId("span-live").onclick = goLive;
  byId("span-choose").onclick = () => {
    [fromField.value, toField.value] = [shown().start, shown().end].map(localDateTime);
    toField.setCustomValidity("");
    showForm(form.hidden);
  };
  const typed = () => ({ start: Date.parse(fromField.value) / 1000, end: Date.parse(toField.value) / 1000 });
  form.oninput = () =>
    toField.setCustomValidity(typed().end <= typed().start ? "Must be after the start." : "");
  form.onsubmit = (event) => {
    event.preventDefault();
    byId("span-choose").focus();
    showForm(false);
    lookAt(typed());
  };
  showForm(false);

  return () => {
    const [fixed, { span }] = [chosenSpan(), recordToDraw()];
    const { isLoaded, problem } = live.past ?? live;
    byId("looking-back").hidden = !fixed;
    byId("window").disabled = Boolean(fixed);
    byId("span-later").disabled = !fixed || shown().end >= now();
    setText(byId("span-shown"), fixed && span ? fromTo(span.start, span.end) : "");
    if (problem)
      setState(byId("span-state"), "uncertain", `The history has not come: ${problem}. Trying again.`);
    else setState(byId("span-state"), "good", fixed && !isLoaded ? "Loading…" : "");
    const wanted = fixed ?? { start: now() - live.window, end: now() };
    byId("span-csv").href = address("history", {
      unit: live.description.unit,
      format: "csv",
      reasons: true,
      start: 0, // with a span, the file is named by it
      ...spanQuery(wanted),
    });
  };
}
