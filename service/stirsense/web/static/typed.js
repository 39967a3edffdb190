// Reads a lab result's value and time as they were typed.

import { offsetAt } from "./display.js";
import { Objection } from "./writes.js";

// A number, or text like "<0.01" for a result below that limit.
export function parseValue(name, typed) {
  const [, limit, text] = /^(<?)\s*(.*)$/s.exec(typed.trim().replace("−", "-"));
  const object = (why) => new Objection(`${name}: ${typed.trim()} ${why}`);
  if (/^[+-]?[1-9]\d{0,2},\d{3}$/.test(text))
    throw object(`can be read in two ways. Type ${text.replace(",", ".")} or ${text.replace(",", "")}.`);
  if (text.startsWith(">")) throw object("cannot be entered. A result can only be below a limit, as in <0.01.");
  if (!/^[+-]?(\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?$/i.test(text))
    throw object("is not a number. Type one like 0.43, or <0.01 for a result below a limit.");
  const value = Number(text.replace(",", "."));
  if (!Number.isFinite(value)) throw object("is too large to be right.");
  return limit ? `<${value}` : value;
}

const wallClock = (text) => Date.parse(`${text}Z`) / 1000;

// The offsets from UTC that a local time can have. When the clocks go back an hour comes twice.
export function zonesOf(text) {
  const wall = wallClock(text);
  const near = new Set([offsetAt(wall - 86400), offsetAt(wall + 86400)]);
  return [...near].filter((offset) => offsetAt(wall - 60 * offset) === offset);
}

export function parseTime(text, zone) {
  if (!zone) throw new Objection("The time under Drawn does not exist: the clocks went forward then.");
  return wallClock(text) - 60 * Number(zone);
}
