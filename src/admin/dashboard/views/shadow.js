// Whom one shadow policy would have refused.

import { get } from "../api.js";
import { h, update } from "../dom.js";
import { card, clientLink, code, moment, muted, number, percent, scope, table, tile } from "../widgets.js";

/** @import { Counts, View } from "../api.js" */
/** @import { Child } from "../dom.js" */
/** @typedef {{name: string, wouldRefuse: number, lastAt: string}} Sufferer */

/** @param {string} policy @returns {View} */
export function shadow(policy) {
  const [tiles, lists] = [h("div", { class: "tiles" }), h("div", { class: "columns" })];
  return {
    title: `Shadow policy ${policy}`,
    body: [tiles, lists],
    async refresh() {
      /** @type {{summary: string, counts: Counts, clients: Sufferer[], endpoints: Sufferer[]}} */
      const { summary, counts, clients, endpoints } = await get(`shadow/${encodeURIComponent(policy)}`);
      const share = percent(counts.wouldRefuse, counts.allowed + counts.wouldRefuse);
      update(
        tiles,
        tile("Limit", summary, "counted, and not enforced"),
        tile("Would allow", number(counts.allowed), "since the start"),
        tile("Would refuse", number(counts.wouldRefuse), `${share} of its requests`),
      );
      update(lists, worstOff("Client", clients, clientLink), worstOff("Endpoint", endpoints, code));
    },
  };
}

/** @param {string} kind @param {Sufferer[]} rows @param {(name: string) => Child} show */
function worstOff(kind, rows, show) {
  const content = table(rows, (row) => row.name, "It would have refused nothing in the last day.", [
    [kind, (row) => show(row.name)],
    ["Would refuse", (row) => number(row.wouldRefuse), "number"],
    ["Last", (row) => moment(row.lastAt), "tight"],
  ]);
  return card(`${kind}s`, [muted("in the last day"), scope()], content);
}
