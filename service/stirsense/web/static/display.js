// Elements, numbers and times. Text from the service only ever becomes a text node.

export const Z95 = 1.96;
export const DAY = 86400;
export const NOTHING = "–";
const SIGNS = { good: "", idle: "", uncertain: "▲ ", bad: "✖ " };

export const byId = (id) => document.getElementById(id);

// A model may call something "constructor".
export const own = (table, name) => (table && Object.hasOwn(table, name) ? table[name] : undefined);

// The quality, except that a unit between runs is "idle": its numbers are of no use, but nothing is wrong.
export const standingOf = ({ quality, reason }) => (reason === "not running" ? "idle" : quality);

export const capitalised = (text) => text && text[0].toUpperCase() + text.slice(1);

export function element(tagAndClasses, ...children) {
  const [tag, ...classes] = tagAndClasses.split(".");
  const made = document.createElement(tag);
  made.classList.add(...classes);
  made.append(...children);
  return made;
}

export function button(label, onclick) {
  return Object.assign(element("button", label), { type: "button", onclick });
}

// Gives a function that fills `parent` with what `make` makes of each item. While an item stays the same so
// does its element, and with it the focus and a click that is under way.
export function listIn(parent, make) {
  let made = new Map();
  parent.replaceChildren();
  return (items) => {
    const wanted = new Map();
    for (const item of items) {
      let key = JSON.stringify(item);
      while (wanted.has(key)) key += "+";
      wanted.set(key, made.get(key) ?? make(item));
    }
    for (const [key, old] of made) if (!wanted.has(key)) old.remove();
    let next = parent.firstChild;
    for (const each of wanted.values()) {
      if (each === next) next = each.nextSibling;
      else parent.insertBefore(each, next);
    }
    made = wanted;
  };
}

// Leaves equal text alone, so that a selection survives and a screen reader does not repeat itself.
export function setText(target, text) {
  if (target.textContent !== text) target.textContent = text;
}

// The abnormal gets a colour and a sign, never the colour alone.
export function setState(target, quality, text) {
  target.dataset.quality = quality;
  setText(target, SIGNS[quality] + text);
}

const magnitude = (value) => Math.floor(Math.log10(Math.abs(value)));
export const clamp = (value, low, high) => Math.min(Math.max(value, low), high);
const tidy = (text) => text.replace("e+", "e").replace(/^-(?=[0.]*$)/, "");

// Shows `value` down to the decimal place of `step`, or to five digits without one.
export function number(value, step) {
  if (!Number.isFinite(value)) return NOTHING;
  const size = magnitude(value || step || 1);
  const last = Math.max(step > 0 ? magnitude(step) : size - 4, size - 7);
  if (size >= 7 || (last < -6 && size < -3)) {
    return value ? tidy(value.toExponential(clamp(size - last, 0, 7))) : "0";
  }
  if (last > 0) return tidy(String(Math.round(value / 10 ** last) * 10 ** last));
  return tidy(value.toFixed(clamp(-last, 0, 10)));
}

// A value and its 95% interval, down to that interval's second digit.
export function withInterval(quantity) {
  if (!Number.isFinite(quantity?.value)) return [NOTHING, ""];
  const half = Z95 * quantity.sd;
  return [number(quantity.value, half / 10), half ? `± ${number(half, half / 10)}` : "± 0"];
}

// Of a sensor's results as they are typed, which is before `scale` and `offset`.
export function uomOf(sensor) {
  if (!sensor) return "";
  return sensor.tag_uom ?? (sensor.scale === 1 && sensor.offset === 0 ? (sensor.uom ?? "") : "unscaled");
}

export const amountOf = (sensor, value) => `${value} ${uomOf(sensor)}`.trim();

export const toSeconds = (iso) => Date.parse(iso) / 1000;
export const toIso = (seconds) => new Date(Math.round(seconds * 1000)).toISOString();

// Minutes that the browser's zone is ahead of UTC.
export const offsetAt = (seconds) => -new Date(seconds * 1000).getTimezoneOffset();
export const localDateTime = (seconds) => toIso(seconds + 60 * offsetAt(seconds)).slice(0, 19);
export const localTime = (seconds) => localDateTime(seconds).slice(11);

export function zoneName(offset) {
  const [hours, minutes] = [Math.floor(Math.abs(offset) / 60), Math.abs(offset) % 60];
  return offset ? `UTC${offset < 0 ? "-" : "+"}${hours}${minutes ? `:${minutes}` : ""}` : "UTC";
}

export const dayAndMinute = (seconds) => localDateTime(seconds).slice(5, 16).replace("T", " ");

export const fullTime = (seconds) =>
  `${localDateTime(seconds).replace("T", " ")} ${zoneName(offsetAt(seconds))}`;

// The end's date is left out if it is the start's.
export function fromTo(start, end) {
  const [from, to] = [start, end].map((each) => localDateTime(each).split("T"));
  return `${from.join(" ")} to ${from[0] === to[0] ? to[1] : to.join(" ")}`;
}

// The query for a span. An open end is left out.
export const spanQuery = ({ start, end }) => ({
  ...(start > 0 && { start: toIso(start) }),
  ...(end < Infinity && { end: toIso(Math.max(end, 0)) }),
});

export function duration(seconds) {
  if (seconds < 100) return `${Math.round(seconds)} s`;
  if (seconds > 4 * DAY) return `${Math.round(seconds / DAY)} days`;
  return seconds < 6000 ? `${Math.round(seconds / 60)} min` : `${Math.round(seconds / 3600)} h`;
}
