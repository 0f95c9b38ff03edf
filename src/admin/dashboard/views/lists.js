// The blocklist and the allowlist.

import { call, can, get } from "../api.js";
import { h, update } from "../dom.js";
import { ask, button, field, form, reasonField, searchBox, submit } from "../forms.js";
import { card, code, moment, muted, number, PAGE, recorded, scope, table } from "../widgets.js";

/** @import { View } from "../api.js" */
/** @typedef {{ip: string, description: string, expires: string | null, hits: number, source: string}} Entry */

/** @returns {View} */
export function lists() {
  const search = searchBox("Search both lists");
  const both = [list("blocklist", "Blocklist", "get 403"), list("allowlist", "Allowlist", "skip the limits")];
  return {
    title: "Lists",
    body: [h("div", {}, search), ...both.map(({ element }) => element)],
    async refresh() {
      const found = await get("lists", { search: search.value, limit: PAGE });
      for (const { name, show } of both) show(found[name]);
    },
  };
}

/** @param {string} name @param {string} title @param {string} effect */
function list(name, title, effect) {
  const [rows, summary] = [h("div"), muted("")];
  const controls = [field("Address or range", "ip", { required: true }), field("Description", "description")];
  const adding = form("row", [controls, submit("Add")], (values) =>
    call("POST", `${name}/add`, values).then(() => adding.reset()),
  );
  const remove = (/** @type {string} */ ip) =>
    ask(`Remove ${ip} from the ${name}?`, [reasonField()], submit("Remove", "danger"), (why) =>
      call("DELETE", `${name}/remove`, { ip, ...why }),
    );
  /** @param {{entries: Entry[], total: number}} found */
  function show({ entries, total }) {
    update(summary, `These ${effect}. Entries: ${number(total)}`);
    const content = table(entries, (row) => row.ip, total > 0 ? "No entry matches." : "The list is empty.", [
      ["Address or range", (row) => [code(row.ip), recorded(row.source)]],
      ["Description", (row) => row.description],
      ["Expires", (row) => (row.expires ? moment(row.expires) : muted("never"))],
      ["Hits", (row) => number(row.hits), "number"],
      can("operator") && ["", (row) => button("Remove", () => remove(row.ip)), "actions"],
    ]);
    update(rows, content);
  }
  return { name, show, element: card(title, [summary, scope()], can("operator") && adding, rows) };
}
