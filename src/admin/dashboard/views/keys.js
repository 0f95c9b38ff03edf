// A table of API keys, with what can be done to each.

import { call, can } from "../api.js";
import { h } from "../dom.js";
import { ask, asOptions, button, choice, field, reasonField, submit } from "../forms.js";
import { badge, clientLink, code, moment, muted, recorded, table } from "../widgets.js";

/** @typedef {"active" | "expired" | "suspended" | "revoked"} Status */
/** @typedef {{clientName: string, tier: string, keyId: string, status: Status, expires: string | null, source: string}} Key */

/** @param {Key} key @param {string[]} tierNames */
function changeKey({ clientName, keyId, tier, expires }, tierNames) {
  const expiry = field("Expires", "expires", {
    value: expires ?? "",
    placeholder: "never, or a date such as 2030-12-31",
  });
  ask(
    `Change this key of ${clientName}`,
    [choice("Tier", "tier", asOptions(tierNames), tier), expiry, reasonField()],
    submit("Save"),
    (values) => call("PATCH", "clients", { keyId, ...values }),
  );
}

/** @param {Key[]} keys @param {string[]} tierNames @param {string} whenEmpty */
export function keyTable(keys, tierNames, whenEmpty) {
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
