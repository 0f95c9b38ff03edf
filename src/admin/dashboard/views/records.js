// Alerts and the audit trail.

import { can, get } from "../api.js";
import { h, update } from "../dom.js";
import { postButton, searchBox } from "../forms.js";
import { alertTable, card, code, fleetScope, moment, PAGE, table } from "../widgets.js";

/** @import { View } from "../api.js" */
/** @typedef {{time: string, admin: string, action: string, target: string, reason: string}} AuditEntry */

/** @returns {View} */
export function alerts() {
  const view = searchable("Alerts", "alerts", (found) => alertTable(found.alerts));
  const outcome = h("div", { role: "status" });
  const test = postButton("Send a test alert", "alerts/test", outcome, "The webhook took the test alert.");
  if (can("admin")) view.body.unshift(h("div", { class: "row" }, test), outcome);
  return view;
}

export const audit = () => searchable("Audit trail", "audit", (found) => auditTable(found.entries));

/** @param {string} title @param {string} route @param {(found: any) => Node} show @returns {View} */
function searchable(title, route, show) {
  const [search, list] = [searchBox("Search"), h("div")];
  return {
    title,
    body: [card("Newest first", [search, fleetScope()], list)],
    refresh: async () => update(list, show(await get(route, { search: search.value, limit: PAGE }))),
  };
}

/** @param {AuditEntry[]} entries */
function auditTable(entries) {
  return table(entries, (entry) => entry.time + entry.target, "No entries.", [
    ["When", (entry) => moment(entry.time), "tight"],
    ["Who", (entry) => entry.admin],
    ["Action", (entry) => code(entry.action), "tight"],
    ["On", (entry) => entry.target],
    ["Why", (entry) => entry.reason],
  ]);
}
