// What would happen to a request, and why.

import { call } from "../api.js";
import { h, update } from "../dom.js";
import { field, form, labelled, submit } from "../forms.js";
import { badge, card, clientLink, code, muted, notice, quota, recorded, scope, table } from "../widgets.js";

/** @import { Counter, View } from "../api.js" */
/**
 * @typedef {object} Candidate
 * @property {string} policy
 * @property {number} score
 * @property {boolean} won
 * @property {boolean} shadow
 * @property {string} reason
 * @property {string} limit
 * @property {string} per
 * @property {string} source
 * @property {Counter[]} counters
 */
/**
 * @typedef {object} Explanation
 * @property {string} decision
 * @property {number | null} status
 * @property {string} reason
 * @property {string} client
 * @property {string} identifiedBy
 * @property {string | null} tier
 * @property {string | null} keySource
 * @property {string} address
 * @property {string[]} paths
 * @property {{name: string, upstreams: string[]} | null} route
 * @property {{list: string, entry: string, description: string, source: string}[]} lists
 * @property {{layer: string, candidates: Candidate[]}[]} layers
 */

/** @returns {View} */
export function explain() {
  const answer = h("div", { class: "stack" }, h("p", { class: "empty" }, "Describe a request. Nothing is charged."));
  /** @type {object | undefined} */
  let question;
  const request = [
    field("Method", "method", { value: "GET", required: true }),
    field("Path", "path", { value: "/", required: true }),
    field("From address", "ip", { placeholder: "127.0.0.1" }),
    field("As client", "client", { placeholder: "in place of a key" }),
  ];
  const extras = [
    labelled("Headers", h("textarea", { name: "headers", rows: 2, placeholder: "Name: value, one a line" })),
    labelled("Body", h("textarea", { name: "body", rows: 2 })),
  ];
  const controls = [
    h("div", { class: "row" }, request),
    h("div", { class: "row" }, extras),
    h("div", {}, submit("Explain")),
  ];
  const asking = form("stack", controls, async ({ headers, ...rest }) => {
    const lines = headers.split("\n").filter((line) => line.trim());
    const pairs = lines.map((line) => [line.split(":")[0], line.split(":").slice(1).join(":")]);
    const filled = Object.entries(rest).filter(([, text]) => text);
    const asked = { ...Object.fromEntries(filled), headers: Object.fromEntries(pairs) };
    await call("POST", "explain", asked);
    question = asked;
  });
  return {
    title: "Explain",
    body: [card("Request", null, asking), answer],
    async refresh() {
      if (question) update(answer, show(await call("POST", "explain", question)));
    },
  };
}

/** @param {Explanation} found */
function show(found) {
  const verdict = h("strong", {}, found.decision.toUpperCase(), found.status && ` (${found.status})`);
  /** @param {string} name @param {import("../dom.js").Leaf[]} value */
  const fact = (name, ...value) => [h("dt", {}, name), h("dd", {}, value)];
  const by = muted(` by ${found.identifiedBy.replace("_", " ")}${found.tier ? `, tier ${found.tier}` : ""}`);
  const facts = [
    fact("Client", clientLink(found.client), by, recorded(found.keySource)),
    fact("Address", found.address),
    ...found.paths.map((path) => fact("Path read as", code(path))),
    ...(found.route ? [fact("Route", code(found.route.name), muted(` to ${found.route.upstreams.join(", ")}`))] : []),
    ...found.lists.map((hit) =>
      fact(`On the ${hit.list}`, code(hit.entry), ` ${hit.description}`, recorded(hit.source)),
    ),
  ];
  return [
    notice((found.status ?? 200) === 200 ? "good" : "bad", verdict, ` ${found.reason}`),
    card("Caller", null, h("dl", {}, ...facts)),
    ...found.layers.map(({ layer, candidates }) => card(`Layer ${layer}`, scope(true), contest(candidates))),
  ];
}

/** @param {Candidate[]} candidates */
function contest(candidates) {
  const mark = (/** @type {Candidate} */ { won, shadow }) =>
    !won ? badge("passed over") : shadow ? badge("shadow", "shadow") : badge("applies", "good");
  return table(candidates, (row) => row.policy, "", [
    ["Policy", (row) => [row.policy, " ", mark(row), recorded(row.source)]],
    ["Score", (row) => row.score, "number"],
    ["Why", (row) => row.reason],
    ["Limit", (row) => (row.counters.length > 0 ? row.counters.map(quota) : `${row.limit} per ${row.per}`)],
  ]);
}
