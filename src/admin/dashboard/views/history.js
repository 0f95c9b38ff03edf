// The versions of the configuration: what each changed, and going back to one.

import { call, can, get, session } from "../api.js";
import { h, update } from "../dom.js";
import { ask, button, reasonField, submit } from "../forms.js";
import { badge, card, fleetScope, moment, muted, table } from "../widgets.js";

/** @import { View } from "../api.js" */
/** @typedef {{version: number, time: string, by: string, action: string}} Version */
/** @typedef {{file: string, diff: string}} Change */

/** @param {string} chosen A version, or empty for the current one. @returns {View} */
export function versions(chosen) {
  const [list, changes] = [h("div"), h("div")];
  let shown = 0;
  return {
    title: "History",
    body: [card("Versions", [muted("the last ten"), fleetScope()], list), changes],
    async refresh() {
      /** @type {{history: Version[], currentVersion: number}} */
      const { history, currentVersion } = await get("policies/history");
      const wanted = Number(chosen) || currentVersion;
      const link = (/** @type {Version} */ { version }) => [
        h("a", { href: `#/history/${version}`, "aria-current": version === wanted && "true" }, `Version ${version}`),
        " ",
        version === currentVersion && badge("in use", "good"),
      ];
      const action = (/** @type {Version} */ { version }) =>
        version !== currentVersion && button("Roll back to this", () => rollBack(version));
      const rows = table(history, (row) => String(row.version), "No history is kept without a configuration file.", [
        ["Version", link],
        ["When", (row) => moment(row.time)],
        ["By", (row) => row.by],
        ["Change", (row) => row.action],
        can("admin") && ["", action, "actions"],
      ]);
      update(list, rows);
      if (shown === wanted || history.length === 0) return;
      /** @type {Change[]} */
      const files = (await get(`policies/history/${wanted}`)).changes;
      update(changes, card(`What version ${wanted} changed`, muted("without comments and secrets"), files.map(diff)));
      shown = wanted;
    },
  };
}

/** @param {Change} change */
function diff({ file, diff }) {
  const kinds = new Map(Object.entries({ "+": "added", "-": "removed", "@": "muted" }));
  const line = (/** @type {string} */ text) => h("div", { class: kinds.get(text[0]) }, text);
  const lines = diff ? h("pre", {}, diff.trimEnd().split("\n").map(line)) : muted("Only comments or secrets differ.");
  return h("div", { class: "diff" }, h("h3", {}, file), lines);
}

/** @param {number} version */
function rollBack(version) {
  const warning = h(
    "p",
    {},
    session.administeredAsOne
      ? "The fleet's records go back to what they were then"
      : "Every file goes back to what it held then",
    ", as a new version. Revoked keys stay revoked, and blocks stay.",
  );
  ask(`Roll back to version ${version}?`, [warning, reasonField()], submit("Roll back", "danger"), async (why) => {
    await call("POST", "policies/rollback", { version, ...why });
    location.assign("#/history");
  });
}
