// Manual blocks and bans.

import { call, can, get } from "../api.js";
import { h, update } from "../dom.js";
import { ask, button, choice, durationField, field, form, reasonField, searchBox, submit } from "../forms.js";
import { badge, card, clientLink, moment, muted, PAGE, scope, table } from "../widgets.js";

/** @import { Block, View } from "../api.js" */

/** @returns {View} */
export function blocks() {
  const [search, list] = [searchBox("Search blocks"), h("div")];
  const kind = choice("Kind", "type", [
    ["ip", "address or range"],
    ["client", "client"],
    ["api_key", "API key or its id"],
  ]);
  const controls = [kind, field("Who", "source", { required: true }), reasonField(), durationField()];
  const adding = form("row", [controls, submit("Block", "danger")], (values) =>
    call("POST", "blocks", values).then(() => adding.reset()),
  );
  const lift = (/** @type {Block} */ { source, type }) =>
    ask(`Unblock ${source}?`, [reasonField()], submit("Unblock"), (why) =>
      call("DELETE", "blocks", { source, type, ...why }),
    );
  return {
    title: "Blocks",
    body: [
      ...(can("operator") ? [card("New block", null, adding)] : []),
      card("In force", [search, scope(true)], list),
    ],
    async refresh() {
      /** @type {{blocks: (Block & {keyOf: string | null})[]}} */
      const { blocks } = await get("blocks", { search: search.value, limit: PAGE });
      const rows = table(
        blocks,
        (row) => row.type + row.source,
        search.value ? "No block matches." : "Nobody is blocked.",
        [
          [
            "Who",
            (row) => (row.type !== "api_key" ? clientLink(row.source) : row.keyOf ? clientLink(row.keyOf) : row.source),
          ],
          ["Kind", (row) => badge(row.type.replace("_", " ")), "tight"],
          ["Reason", (row) => row.reason],
          ["By", (row) => row.addedBy],
          ["Until", (row) => (row.expiry ? moment(row.expiry) : muted("lifted")), "tight"],
          can("operator") && ["", (row) => button("Unblock", () => lift(row)), "actions"],
        ],
      );
      update(list, rows);
    },
  };
}
