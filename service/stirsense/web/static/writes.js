// Changes that the user asks of the service, and what came of each.

import { Refusal, hurry, request } from "./api.js";
import { redrawNow } from "./redraw.js";

// Typed once for all forms, and forgotten when the page closes: a control room's screen is shared.
export const user = { name: "", token: "", needsToken: false };

// The `by` and `note` of a write.
export const signed = (note) => ({
  ...(user.name.trim() && { by: user.name.trim() }),
  ...(note.trim() && { note: note.trim() }),
});

// A late result replays up to 250,000 samples before it is answered, and other changes wait behind it.
const WRITE_MS = 600000;

export function write(method, path, { query, body, timeout = WRITE_MS }) {
  const headers = { "Content-Type": "application/json" };
  if (user.token) headers.Authorization = `Bearer ${user.token.trim()}`;
  if (/[^ -~]/.test(user.token.trim())) throw new Objection("The token is wrong.");
  return request(path, query, { method, headers, timeout, priority: "high", body: body && JSON.stringify(body) });
}

// Why the page itself does not send something.
export class Objection extends Error {}

// One kind of change to one unit. It holds what was typed and answered, also while another unit is shown.
export class Errand {
  isBusy = false;
  answer = ["good", ""]; // the quality and the text
  offer = null; // {label, accept}: a way to go on after a refusal

  // `ifUnanswered` is the advice for when it is not known whether the change was made.
  constructor(ifUnanswered) {
    this.ifUnanswered = ifUnanswered;
  }

  clear() {
    Object.assign(this, { answer: ["good", ""], offer: null });
  }

  // `action` gives the answer, and `reword` the words for a refusal of what was asked. Says whether all went well.
  async attempt(action, reword = (refusal) => refusal.message) {
    if (this.isBusy) return false;
    Object.assign(this, { isBusy: true, answer: ["good", "Sending…"], offer: null });
    redrawNow();
    try {
      this.answer = await action();
      return true;
    } catch (error) {
      this.answer = ["uncertain", this.#explain(error, reword)];
      return false;
    } finally {
      this.isBusy = false;
      hurry();
      redrawNow();
    }
  }

  #explain(error, reword) {
    if (error instanceof Objection) return error.message;
    if (!(error instanceof Refusal) || [502, 504].includes(error.status))
      return `No answer. ${this.ifUnanswered}`;
    if ([404, 422].includes(error.status)) return `Not done: ${reword(error)}`;
    if (error.status === 429) return "Not done: the service is busy. Try again.";
    if (error.status !== 401)
      return `Not done, through no fault in what you typed. Tell the service's engineer: ${error.message}.`;
    user.needsToken = true;
    return user.token ? "The token is wrong." : "Enter the token, then try again.";
  }
}

// Gives a function that finds a unit's own object, and makes it at the first call.
export function perUnit(make) {
  const made = new Map();
  return (unit) => made.get(unit) ?? made.set(unit, make()).get(unit);
}

// Ties a form's name and token to `user`. Returns the function that brings them up to date.
export function bindUser(nameField, tokenField) {
  nameField.addEventListener("input", () => (user.name = nameField.value));
  tokenField.addEventListener("input", () => (user.token = tokenField.value));
  return () => {
    if (nameField.value !== user.name) nameField.value = user.name;
    if (tokenField.value !== user.token) tokenField.value = user.token;
    if (!user.needsToken || !tokenField.hidden) return;
    tokenField.hidden = tokenField.labels[0].hidden = false;
    tokenField.focus();
  };
}
