// The service's refusals of a lab result, put for whoever typed it. The service speaks to programmers.

import { amountOf, own } from "./display.js";

// The service gives the range in the model's units, and 1e20 for an end that is open.
function outOfRange([, name, typed, ...ends], { sensors }) {
  const sensor = own(sensors, name);
  const [low, high] = ends.map((end) => (end - sensor.offset) / sensor.scale).sort((a, b) => a - b);
  const isLow = Number(typed) <= Number(low.toPrecision(6));
  const [side, most, end] = isLow ? ["low", "lowest", low] : ["high", "highest", high];
  const isOpen = Math.abs(end * sensor.scale + sensor.offset) > 1e19;
  const limit = isOpen ? "" : ` The ${most} allowed is ${amountOf(sensor, Number(end.toPrecision(6)))}.`;
  return `${name} = ${amountOf(sensor, typed)} is too ${side} to be right.${limit}`;
}

const WORDS = [
  [/^(.+) = (\S+) is out of range: (\S+) to (\S+)/, outOfRange],
  [
    /too old: (.+) before the last sample, and .+ is (.+)/,
    ([, age, reach]) => `The sample was drawn ${age} ago, and only the last ${reach} can still be corrected.`,
  ],
  [
    /future of the last sample/,
    () => "The plant has sent no readings since the sample was drawn. Enter it again when they are back.",
  ],
  [/in the future/, () => "The time under Drawn is in the future, by the plant's clock."],
  [/no sample yet/, () => "The plant has sent no readings of this unit yet."],
  [/not running at that time/, () => "The unit was not running at the time under Drawn."],
  [
    /^(.+) already has a result from its tag/,
    ([, name]) => `The plant has sent its own result of ${name} for the time under Drawn. Check that time.`,
  ],
  [
    /^(.+) (?:already has|is already) (\S+) (?:for|at) that time/,
    ([, name]) =>
      `${name} has another result for the time under Drawn. If this is a new sample, set Drawn. ` +
      "If the other result is wrong, withdraw it first.",
  ],
  [/^(.+) is a limit, /, ([, name]) => `${name} takes a number only, and no limit.`],
  [/has no sensor '(.+?)'/, ([, name], { unit }) => `${unit} no longer takes results of ${name}.`],
  [/no such lab result/, () => "That result has been withdrawn already."],
];

export function inPlainWords({ message }, description) {
  for (const [pattern, say] of WORDS) {
    const match = pattern.exec(message);
    if (match) return say(match, description);
  }
  return `${message}.`;
}
