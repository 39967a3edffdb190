// Which service of a pair this is.

import { byId, setState } from "./display.js";

export function showRole({ role, has_partner: hasPartner }) {
  byId("role").hidden = !hasPartner;
  setState(byId("role"), "good", role === "active" ? "Active: writes to the plant" : "Standby: does not write");
}
