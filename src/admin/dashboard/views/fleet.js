// The gateways that are administered as one, and whether their files differ.

import { get } from "../api.js";
import { h, update } from "../dom.js";
import { badge, card, code, moment, notice, table } from "../widgets.js";

/** @import { View } from "../api.js" */
/**
 * @typedef {object} Member
 * @property {string} name
 * @property {string} version
 * @property {string} filesDigest
 * @property {string} lastSeen
 * @property {number} recordsVersion
 * @property {string | null} problem
 */

const DRIFT = "The gateways' files differ in their policies, tiers, clients or lists. Compare the digests below.";

/** @returns {View} */
export function fleet() {
  const [state, list] = [h("div", { class: "stack" }), h("div")];
  return {
    title: "Fleet",
    body: [state, card("Live gateways", null, list)],
    async refresh() {
      /** @type {{gateways: Member[], drift: boolean, partial: boolean}} */
      const { gateways, drift, partial } = await get("fleet");
      const verdict = drift ? notice("warn", DRIFT) : notice("good", "Every gateway has the same files.");
      update(state, partial ? notice("bad", "The other gateways cannot be seen from this one.") : verdict);
      const rows = table(gateways, (row) => row.name, "", [
        ["Name", (row) => row.name],
        ["Release", (row) => row.version],
        ["Files", (row) => code(row.filesDigest)],
        ["Records", (row) => `version ${row.recordsVersion}`],
        ["Last seen", (row) => moment(row.lastSeen)],
        ["State", (row) => (row.problem ? [badge("behind", "bad"), " ", row.problem] : badge("in step", "good"))],
      ]);
      update(list, rows);
    },
  };
}
