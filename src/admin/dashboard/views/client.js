// One client, address or other counted value: where it stands, and what can be done about it.

import { ApiError, call, can, get, session } from "../api.js";
import { h, update } from "../dom.js";
import { ask, button, durationField, form, reasonField, submit } from "../forms.js";
import {
  badge,
  COUNT_COLUMNS,
  card,
  clientLink,
  code,
  duration,
  fleetScope,
  moment,
  muted,
  notice,
  number,
  PAGE,
  quota,
  scope,
  table,
  unitsColumn,
} from "../widgets.js";
import { keyTable } from "./keys.js";

/** @import { Block, Counter, View } from "../api.js" */
/** @import { Key } from "./keys.js" */
/**
 * @typedef {object} Refusal
 * @property {number} status
 * @property {string} code
 * @property {string} reason
 * @property {string | null} policy
 * @property {string | null} limit
 * @property {string} endpoint
 * @property {number} count
 * @property {string} lastAt
 */
/**
 * @typedef {object} Standing
 * @property {boolean} isAddress
 * @property {string | null} tier
 * @property {Record<string, Counter>} windows
 * @property {Counter[]} counters
 * @property {{ip: string, lastSeen: string, seenCount: number}[]} addresses
 */
/** @typedef {{endpoint: string, allowed: number, refused: number, units?: number}} Usage */

/** @type {Standing} */
const NO_STANDING = { isAddress: false, tier: null, windows: {}, counters: [], addresses: [] };
const HOUR = 3_600_000;
/** A day of usage comes from the disk, so it is fetched less often than the rest. */
const USAGE_LIFETIME = 10_000;

/** @param {string} name @returns {View} */
export function client(name) {
  const [state, keys, figures] = [1, 2, 3].map(() => h("div", { class: "stack" }));
  const route = `rate-limits/${encodeURIComponent(name)}`;
  const target = { source: name, type: /[.:]/.test(name) && /^[\da-f.:/]+$/.test(name) ? "ip" : "client" };
  const block = form("row", [reasonField(), durationField(), submit("Block", "danger")], (values) =>
    call("POST", "blocks", { ...target, ...values }),
  );
  const unblock = form("row", [reasonField(), submit("Unblock")], (why) =>
    call("DELETE", "blocks", { source: name, ...why }),
  );
  const reset = () =>
    ask(`Reset the counters of ${name}?`, [reasonField()], submit("Reset"), (why) =>
      call("POST", `${route}/reset`, why),
    );
  block.hidden = unblock.hidden = true;
  let usage = { at: 0, rows: /** @type {Usage[]} */ ([]) };

  return {
    title: name,
    body: [state, ...(can("operator") ? [card("Access", scope(true), block, unblock)] : []), keys, figures],
    async refresh() {
      // Blocking must work while the store is down, so the counters come last.
      /** @type {[{blocks: Block[]}, {refusals: Refusal[]}, {clients: Key[], tiers: string[]}]} */
      const [{ blocks }, { refusals }, { clients, tiers }] = await Promise.all([
        get("blocks", { search: name }),
        get(`refusals/${encodeURIComponent(name)}`),
        get("clients", { client: name, limit: PAGE }),
      ]);
      const active = blocks.find((one) => one.source === name);
      [block.hidden, unblock.hidden] = [!!active, !active];
      update(state, active && blocked(active), grounds(refusals));
      update(keys, clients.length > 0 && card("API keys", fleetScope(), keyTable(clients, tiers, "")));
      if (Date.now() - usage.at > USAGE_LIFETIME) {
        const { usage: hours } = await get("usage", { client: name, from: String(Date.now() - 24 * HOUR) });
        usage = { at: Date.now(), rows: byEndpoint(hours) };
      }
      /** @type {Standing} */
      const standing = await get(route).catch((error) => {
        // A caller that a token names is known only while it has a counter.
        const wasSeen = refusals.length + usage.rows.length > 0;
        if (error instanceof ApiError && error.status === 404 && wasSeen) return NO_STANDING;
        throw error;
      });
      target.type = standing.isAddress ? "ip" : "client";
      const aside = [
        standing.tier && badge(`tier ${standing.tier}`),
        can("operator") && button("Reset counters", reset),
      ];
      update(
        figures,
        card("Counters", [...aside, scope(true)], counters(standing)),
        h("div", { class: "columns" }, endpoints(usage.rows), !standing.isAddress && addresses(standing)),
      );
    },
  };
}

/** @param {Block} block */
function blocked({ addedBy, expiry, reason }) {
  const until = expiry ? moment(expiry) : "it is lifted";
  return notice("bad", h("strong", {}, "Blocked"), ` by ${addedBy} until `, until, reason && `: ${reason}`);
}

/** @param {Refusal[]} refusals */
function grounds(refusals) {
  const why = (/** @type {Refusal} */ { policy, limit, reason, code }) => [
    policy ? `Policy ${policy} had no room at ${limit}` : reason,
    h("small", {}, code),
  ];
  const key = (/** @type {Refusal} */ row) => [row.code, row.policy, row.endpoint].join();
  const none = session.fleet
    ? "This gateway refused nothing. Each of the others has its own list."
    : "Nothing was refused.";
  const content = table(refusals, key, none, [
    ["Why", why],
    ["Status", (row) => badge(String(row.status), "bad"), "tight"],
    ["Endpoint", (row) => code(row.endpoint)],
    ["Times", (row) => number(row.count), "number"],
    ["Last", (row) => moment(row.lastAt), "tight"],
  ]);
  return card("Refusals", [muted("in the last hour"), scope()], content);
}

/** @param {Standing} standing */
function counters({ windows, counters }) {
  return table([...Object.values(windows), ...counters], (row) => row.policy + row.window, "No counter is in use.", [
    ["Policy", (row) => [row.policy, " ", row.shadow && badge("shadow", "shadow")]],
    ["Used", quota],
    ["More room in", (row) => (row.currentCount > 0 ? duration(row.resetInSeconds) : muted("–")), "number"],
  ]);
}

/** @param {Usage[]} hours */
function byEndpoint(hours) {
  /** @type {Map<string, Usage>} */
  const sums = new Map();
  for (const { endpoint, allowed, refused, units = 0 } of hours) {
    const sum = sums.get(endpoint) ?? { allowed: 0, refused: 0, units: 0 };
    sums.set(endpoint, {
      endpoint,
      allowed: sum.allowed + allowed,
      refused: sum.refused + refused,
      units: (sum.units ?? 0) + units,
    });
  }
  return [...sums.values()].sort((a, b) => b.allowed + b.refused - a.allowed - a.refused).slice(0, 20);
}

/** @param {Usage[]} rows */
function endpoints(rows) {
  const content = table(rows, (row) => row.endpoint, "No requests in the last day.", [
    ["Endpoint", (row) => code(row.endpoint)],
    ...COUNT_COLUMNS,
    unitsColumn(rows, (row) => row.units),
  ]);
  return card("The last 24 hours", fleetScope(), content);
}

/** @param {Standing} standing */
function addresses(standing) {
  const content = table(standing.addresses, (row) => row.ip, "It has not been seen yet.", [
    ["Address", (row) => clientLink(row.ip)],
    ["Last seen", (row) => moment(row.lastSeen)],
    ["Requests", (row) => number(row.seenCount), "number"],
  ]);
  return card("Seen at", scope(), content);
}
