// One sample's results on their way in: what is typed, the check before it is sent, and the answer.

import { Refusal } from "./api.js";
import { amountOf, fullTime, localDateTime, offsetAt, own, toIso, withInterval } from "./display.js";
import { inPlainWords } from "./refusals.js";
import { parseTime, parseValue } from "./typed.js";
import { Errand, Objection, perUnit, signed, write } from "./writes.js";

const OUTCOMES = { accepted: "Accepted", duplicate: "Known already", recorded: "Recorded, but not applied," };
// An empty form keeps a sample's time for this long, and so not for the next shift.
const KEPT_MS = 15 * 60 * 1000;

class Entry extends Errand {
  time = "";
  zone = "";
  values = new Map(); // the text typed, by sensor; none is empty
  note = "";
  #keptUntil = 0;
  #isTimeTyped = false;
  #changes = 0;
  #sentAt; // when the sample was drawn, while the answer says that it was taken

  constructor() {
    super("It is safe to send it again.");
  }

  // Whether it was sent and not taken, so that the user has to come back to it.
  get isWaiting() {
    return !this.isBusy && this.values.size > 0 && this.answer[0] !== "good";
  }

  get followsClock() {
    return !this.values.size && Date.now() >= this.#keptUntil;
  }

  followClock(at) {
    [this.time, this.zone, this.#isTimeTyped] = [localDateTime(at), String(offsetAt(at)), false];
  }

  setTime(time, zone) {
    [this.time, this.zone, this.#isTimeTyped, this.#keptUntil] = [time, zone, true, Date.now() + KEPT_MS];
    this.dropAnswer();
  }

  setNow(at) {
    this.followClock(at);
    this.#keptUntil = 0;
    this.dropAnswer();
  }

  setValue(sensor, text) {
    if (this.#isTimeTyped) this.#keptUntil = Date.now() + KEPT_MS;
    if (text) this.values.set(sensor, text);
    else this.values.delete(sensor);
    this.dropAnswer();
  }

  // An answer or a question is about what stood in the form then.
  dropAnswer() {
    this.#changes++;
    this.#sentAt = undefined;
    if (!this.isBusy) this.clear();
  }

  noteWithdrawal(at) {
    if (at === this.#sentAt) this.dropAnswer();
  }

  submit(record) {
    if (!this.values.size && this.answer[1]) return; // Enter was pressed twice
    this.#attempt(record, async () => {
      const result = this.#read(record.description);
      const changes = this.#changes;
      const { flags, label, question } = await check(record.description, result);
      const send = () => this.#send(record, result, flags);
      if (!question) return send();
      if (changes !== this.#changes) throw new Objection("Not sent, since the form has changed.");
      this.offer = { label, accept: () => this.#attempt(record, send) };
      return ["uncertain", `Not sent: ${question}`];
    });
  }

  #attempt(record, action) {
    this.#sentAt = undefined;
    this.attempt(action, (refusal) => inPlainWords(refusal, record.description));
  }

  #read({ unit }) {
    const typed = new Map([...this.values].filter(([, text]) => text.trim()));
    if (!typed.size) throw new Objection("Type a value first.");
    const values = Object.fromEntries([...typed].map(([name, text]) => [name, parseValue(name, text)]));
    const at = parseTime(this.time, this.zone);
    return { at, typed: new Map(this.values), body: { unit, time: toIso(at), values } };
  }

  async #send(record, { at, typed, body }, flags) {
    const { note } = this;
    const { status, warning } = await write("POST", "lab", { body: { ...body, ...flags, ...signed(note) } });
    for (const [name, text] of typed) if (this.values.get(name) === text) this.values.delete(name);
    if (this.note === note) this.note = "";
    const { sensors } = record.description;
    const isIn = (name) => typed.has(name) || record.lab.some((each) => each.at === at && each.sensor === name);
    const isComplete = [...record.results.keys()].every((name) => !sensors[name].manual || isIn(name));
    this.#keptUntil = isComplete && !this.#isTimeTyped ? 0 : Date.now() + KEPT_MS;
    this.#sentAt = at;

    const run = record.runs.find(({ start, end }) => start <= at && at < end);
    const amounts = Object.entries(body.values).map(([name, value]) => spelled(sensors, name, value));
    const place = `${body.unit}${run ? `, run ${run.id},` : ""} at ${fullTime(at)}`;
    const text = `${OUTCOMES[status]} for ${place}: ${amounts.join(", ")}.`;
    if (warning && !flags.record_only) return ["uncertain", `${text} ${warning}.`];
    return this.values.size ? ["uncertain", `${text} What is typed now is not sent yet.`] : ["good", text];
  }
}

export const spelled = (sensors, name, value) => `${name} = ${amountOf(own(sensors, name), value)}`;

// Tries a result without sending it. Gives the `flags` to send it with, and any `question` to ask first.
async function check(description, { body }) {
  const { sensors } = description;
  async function doubtsOf(flags) {
    const { expected, surprising } = await write("POST", "lab", { body: { ...body, ...flags, dry_run: true } });
    const doubts = surprising.map((name) => {
      const wanted = amountOf(own(sensors, name), withInterval(expected[name]).join(" "));
      return `${name} = ${body.values[name]} is far from the expected ${wanted}.`;
    });
    return { expected, doubt: doubts.length ? `${doubts.join(" ")} Is that right?` : "" };
  }
  try {
    const { doubt } = await doubtsOf({});
    return { flags: doubt ? { confirmed: true } : {}, label: "Send as confirmed", question: doubt };
  } catch (error) {
    if (!(error instanceof Refusal && error.body.can_record)) throw error;
    const flags = { record_only: true };
    const { expected, doubt } = await doubtsOf(flags);
    const way = Object.keys(expected).length
      ? "It can be recorded and scored, without changing the estimate."
      : "It can be recorded, but there is no estimate of that time to check it against.";
    const question = `${doubt} ${inPlainWords(error, description)} ${way}`.trim();
    return { flags, label: doubt ? "It is right: record only" : "Record only", question };
  }
}

export const entryOf = perUnit(() => new Entry());
