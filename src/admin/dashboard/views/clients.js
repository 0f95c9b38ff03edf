// API keys and address ranges, and the way to any client's page.

import { call, can, get } from "../api.js";
import { h, update } from "../dom.js";
import { ask, button, choice, field, form, reasonField, searchBox, submit } from "../forms.js";
import {
  badge,
  card,
  clientLink,
  clientPage,
  code,
  fleetScope,
  moment,
  muted,
  notice,
  PAGE,
  recorded,
  scope,
  table,
} from "../widgets.js";

/** @import { View } from "../api.js" */
/** @typedef {"active" | "expired" | "suspended" | "revoked"} Status */
/** @typedef {{clientName: string, tier: string, keyId: string, status: Status, expires: string | null, source: string}} Key */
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
    const tiers = tierNames.map((name) => /** @type {[string, string]} */ ([name, name]));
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

/** @param {Key} key @param {string[]} tierNames */
function changeKey({ clientName, keyId, tier, expires }, tierNames) {
  const tiers = tierNames.map((name) => /** @type {[string, string]} */ ([name, name]));
  const expiry = field("Expires", "expires", { value: expires ?? "", placeholder: "never" });
  ask(
    `Change this key of ${clientName}`,
    [choice("Tier", "tier", tiers, tier), expiry, reasonField()],
    submit("Save"),
    (values) => call("PATCH", "clients", { keyId, ...values }),
  );
}

/** @param {Key[]} keys @param {string[]} tierNames @param {string} whenEmpty */
function keyTable(keys, tierNames, whenEmpty) {
  const revoke = (/** @type {Key} */ { clientName, keyId }) =>
    ask(`Revoke this key of ${clientName}?`, [code(keyId), reasonField()], submit("Revoke", "danger"), (why) =>
      call("DELETE", "clients", { keyId, ...why }),
    );
  const restore = (/** @type {Key} */ { clientName, keyId }) =>
    ask(`Let this key of ${clientName} work again?`, [code(keyId), reasonField()], submit("Restore"), (why) =>
      call("POST", "clients/restore", { keyId, ...why }),
    );
  const actions = (/** @type {Key} */ key) => [
    (key.status === "revoked" || key.status === "suspended") && button("Restore", () => restore(key)),
    key.status !== "revoked" && button("Change", () => changeKey(key, tierNames)),
    key.status !== "revoked" && button("Revoke", () => revoke(key)),
  ];
  return table(keys, (key) => key.keyId, whenEmpty, [
    ["Client", (key) => [clientLink(key.clientName), recorded(key.source)]],
    ["Tier", (key) => key.tier],
    ["Key id", (key) => h("code", { title: key.keyId }, `${key.keyId.slice(0, 19)}…`)],
    ["Status", status],
    ["Expires", (key) => (key.expires ? moment(key.expires) : muted("never"))],
    can("admin") && ["", actions, "actions"],
  ]);
}

/** @param {Key} key */
function status({ status }) {
  if (status === "active") return badge(status, "good");
  return badge(status, status === "revoked" ? "bad" : "warn");
}
