// Policies and tiers, with their validation.

import { call, can, get } from "../api.js";
import { h, update } from "../dom.js";
import { ask, button, choice, failure, field, postButton, reasonField, searchBox, submit } from "../forms.js";
import {
  badge,
  card,
  code,
  muted,
  number,
  PAGE,
  problems,
  recorded,
  scope,
  shadowLink,
  table,
  unitsColumn,
} from "../widgets.js";

/** @import { Counts, Reloads, View } from "../api.js" */
/** @import { Column } from "../widgets.js" */
/** @typedef {Record<string, string> & {id: string, counts: Counts}} Policy */
/** @typedef {{tier: string, summary: string, counts: Counts, source: string}} Tier */

/** Each field with an example, or with its choices, of which the first is the default. */
const FIELDS = {
  Matches: {
    endpoint: "/api/users/:id",
    method: "any",
    host: "any",
    client: "any",
    tier: "any",
    ip_or_cidr: "any",
    when: "body:model = o3*",
  },
  Limits: {
    limit: "100/min",
    per: "client",
    layer: "main",
    algorithm: ["sliding_window", "fixed_window", "token_bucket", "leaky_bucket", "concurrency"],
    mode: ["enforce", "shadow"],
    window: "as in the limit",
  },
  More: {
    burst: "the limit",
    cost: "1, or tokens",
    reserve: "as the cost needs",
    limit_from: "client:COLUMN",
    calendar: "Europe/Berlin",
    max_wait: "5s",
    count_on: "401 403",
    reset_on: "2xx",
    on_missing: ["shared", "skip", "reject"],
    on_failure: ["as the store", "open", "local", "closed"],
    message: "rate_limit",
    headers: ["true", "false"],
    api_key: "a key's id",
    description: "",
  },
};
const MATCH_FIELDS = ["host", "client", "api_key", "tier", "ip_or_cidr", "when"];
const WINDOWS = ["second", "minute", "hour", "day"];

/** @type {Column<{counts: Counts}>[]} */
const DECISIONS = [
  ["Allowed", ({ counts }) => number(counts.allowed), "number"],
  [
    "Refused",
    ({ counts }) =>
      counts.wouldRefuse ? badge(`would: ${number(counts.wouldRefuse)}`, "shadow") : number(counts.refused),
    "number",
  ],
];

/** @returns {View} */
export function policies() {
  const [search, list, tiers] = [searchBox("Search policies"), h("div"), h("div")];
  const [standing, outcome] = [h("div", { class: "stack" }), h("div", { role: "status" })];
  const tools = h(
    "div",
    { class: "row" },
    can("admin") && button("New policy", () => edit({}), "primary"),
    postButton("Validate the files", "policies/validate", outcome, "The files on disk are valid."),
    can("admin") && postButton("Reload now", "policies/reload", outcome, "The files were reloaded."),
  );
  const since = () => [muted("counts since the start"), scope()];
  return {
    title: "Policies",
    body: [tools, outcome, standing, card("Policies", [search, ...since()], list), card("Tiers", since(), tiers)],
    async refresh() {
      /** @type {[{policies: Policy[], tiers: Tier[]}, Reloads]} */
      const [found, { errors, warnings }] = await Promise.all([
        get("policies", { search: search.value, limit: PAGE }),
        get("policies/stats"),
      ]);
      update(
        standing,
        problems("bad", "The files on disk were refused", errors),
        problems("warn", "Warnings", warnings),
      );
      update(list, policyTable(found.policies, search.value ? "No policy matches." : "There are no policies yet."));
      const tierTable = table(found.tiers, (row) => row.tier, "There are no tiers.", [
        ["Tier", (row) => [row.tier, recorded(row.source)]],
        ["Limits", (row) => row.summary.replaceAll(" ", " · ")],
        ...DECISIONS,
        can("admin") && ["", ({ tier }) => button("Edit", () => editTier(tier).catch(showFailure)), "actions"],
      ]);
      update(tiers, tierTable);
    },
  };

  /** @param {unknown} error */
  function showFailure(error) {
    update(outcome, failure(error));
  }
}

/** @param {Policy[]} rows @param {string} whenEmpty */
function policyTable(rows, whenEmpty) {
  const below = (/** @type {string} */ text) => text && h("small", {}, text);
  const who = (/** @type {Policy} */ row) =>
    MATCH_FIELDS.filter((name) => row[name]).map((name) => `${name} ${row[name]}`);
  const actions = (/** @type {Policy} */ row) => [
    button("Edit", () => edit(row)),
    button("Delete", () => remove(row.id)),
  ];
  return table(rows, (row) => row.id, whenEmpty, [
    [
      "Id",
      (row) =>
        row.mode === "shadow"
          ? [shadowLink(row.id), " ", badge("shadow", "shadow"), below(row.source)]
          : [row.id, below(row.source)],
    ],
    ["Matches", (row) => [code(`${row.method ?? ""} ${row.endpoint ?? "*"}`.trim()), below(who(row).join(", "))]],
    ["Limit", (row) => [row.summary, below([`per ${row.per ?? "client"}`, row.algorithm].filter(Boolean).join(", "))]],
    ["Layer", (row) => row.layer ?? "main"],
    ["Score", (row) => row.score, "number"],
    ...DECISIONS,
    unitsColumn(rows, (row) => row.counts.units),
    can("admin") && ["", actions, "actions"],
  ]);
}

const route = (/** @type {string} */ id) => `policies/${encodeURIComponent(id)}`;

/** @param {Record<string, string>} policy Empty for a new one. */
function edit(policy) {
  /** @param {[string, string | string[]]} entry */
  function control([name, hint]) {
    const value = policy[name] ?? "";
    if (typeof hint === "string") return field(name, name, { value, placeholder: hint, required: name === "limit" });
    // The file may spell a choice in its own way, and that must survive an edit of another field.
    const others = [...new Set([...hint.slice(1), value])].filter(Boolean);
    const options = others.map((text) => /** @type {[string, string]} */ ([text, text]));
    return choice(name, name, [["", hint[0]], ...options], value);
  }
  const groups = Object.entries(FIELDS).map(([title, fields]) =>
    h(
      "details",
      { open: title !== "More" },
      h("summary", {}, title),
      h("div", { class: "fields" }, Object.entries(fields).map(control)),
    ),
  );
  const controls = [!policy.id && field("id", "id", { required: true }), groups, reasonField()];
  ask(policy.id ? `Edit ${policy.id}` : "New policy", controls, submit("Save"), async (values) => {
    const id = policy.id ?? values.id.trim();
    /** @type {Policy[]} */
    const namesakes = policy.id ? [] : (await get("policies", { search: id })).policies;
    if (namesakes.some((other) => other.id === id)) throw new Error("Another policy has this id.");
    await call("PUT", route(id), values);
  });
}

/** @param {string} id */
function remove(id) {
  ask(`Delete the policy ${id}?`, [reasonField()], submit("Delete", "danger"), (why) => call("DELETE", route(id), why));
}

/** @param {string} name */
async function editTier(name) {
  const path = `rate-limits/tier/${encodeURIComponent(name)}`;
  const tier = await get(path);
  const limits = WINDOWS.map((window) => field(window, window, { value: tier[window], placeholder: "no limit" }));
  ask(`Edit the tier ${name}`, [h("div", { class: "fields" }, limits), reasonField()], submit("Save"), (values) =>
    call("PUT", path, Object.fromEntries(Object.entries(values).map(([key, text]) => [key, text || null]))),
  );
}
