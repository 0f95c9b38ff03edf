// API keys and address ranges, and the way to any client's page.

import { call, can, get } from "../api.js";
import { h, update } from "../dom.js";
import { ask, asOptions, button, choice, field, form, reasonField, searchBox, submit } from "../forms.js";
import { card, clientLink, clientPage, code, fleetScope, notice, PAGE, scope, table } from "../widgets.js";
import { keyTable } from "./keys.js";

/** @import { View } from "../api.js" */
/** @import { Key } from "./keys.js" */
/** @typedef {{clientName: string, tier: string | null, cidrRange: string}} Range */

/** @returns {View} */
export function clients() {
  const [search, keys, ranges, issued] = [
    searchBox("Search by name"),
    h("div"),
    h("div"),
    h("div", { role: "status" }),
  ];
  /** @type {string[]} */
  let tierNames = [];

  function addKey() {
    const tiers = asOptions(tierNames);
    const controls = [field("Client", "clientName", { required: true }), choice("Tier", "tier", tiers), reasonField()];
    ask("New API key", controls, submit("Make the key"), async (values) => {
      const { apiKey, clientName } = await call("POST", "clients", values);
      update(issued, notice("good", `Copy the key for ${clientName} now. It is shown only this once: `, code(apiKey)));
    });
  }

  const lookUp = [field("Client, address or other counted value", "name", { required: true }), submit("Open")];
  const finder = form("row", lookUp, async ({ name }) => location.assign(clientPage(name.trim())));
  return {
    title: "Clients",
    body: [
      issued,
      card("Look up", null, finder),
      card("API keys", [search, can("admin") && button("New key", addKey), fleetScope()], keys),
      card("Address ranges", scope(), ranges),
    ],
    async refresh() {
      /** @type {{clients: Key[], ranges: Range[], tiers: string[]}} */
      const found = await get("clients", { search: search.value, limit: PAGE });
      tierNames = found.tiers;
      update(
        keys,
        keyTable(found.clients, found.tiers, search.value ? "No key matches." : "There are no keys in clients.csv."),
      );
      const none = search.value ? "No range matches." : "There are no ranges in client_cidr.csv.";
      const rangeTable = table(found.ranges, (row) => row.cidrRange, none, [
        ["Client", (row) => clientLink(row.clientName)],
        ["Tier", (row) => row.tier],
        ["Range", (row) => code(row.cidrRange)],
      ]);
      update(ranges, rangeTable);
    },
  };
}
