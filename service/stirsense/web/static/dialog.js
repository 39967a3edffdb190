// Asks before a change is made, and takes down who makes it and why.

import { byId, setState, setText } from "./display.js";
import { bindUser, signed } from "./writes.js";

const dialog = byId("dialog");
const part = (name) => byId(`dialog-${name}`);
const showUser = bindUser(part("by"), part("token"));
let asked = null;

// `act` gets {by, note} and the state of the box called `option`, and gives the errand's answer.
export function ask(errand, { title, text, verb, option = "", act, reword }) {
  asked = { errand, act, reword, isSent: false };
  setText(part("title"), title);
  setText(part("text"), text);
  setText(part("send"), verb);
  setText(part("option-label"), option);
  part("option").parentElement.hidden = !option;
  part("option").checked = false;
  part("note").value = "";
  showDialog();
  dialog.showModal();
}

export function showDialog() {
  if (!asked) return;
  const { errand, isSent } = asked;
  showUser();
  setState(part("answer"), ...(isSent ? errand.answer : ["good", ""]));
  setText(part("cancel"), isSent && errand.isBusy ? "Close" : "Cancel"); // what is sent cannot be called back
  part("send").ariaDisabled = errand.isBusy;
}

export const closeDialog = () => dialog.close();

part("cancel").onclick = closeDialog;
// The second half of a double click that opened the dialog is no answer to it. Nor is a second Enter, which
// finds the focus on Cancel.
part("send").onclick = (event) => event.detail < 2;
part("form").onsubmit = async (event) => {
  event.preventDefault();
  const sent = Object.assign(asked, { isSent: true });
  const act = () => sent.act(signed(part("note").value), part("option").checked);
  const isDone = await sent.errand.attempt(act, sent.reword);
  if (isDone && asked === sent) closeDialog();
};
