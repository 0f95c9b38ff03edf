// What is happening now, and who is behind it.

import { get, session } from "../api.js";
import { chart, REACH } from "../chart.js";
import { h, update } from "../dom.js";
import { button, refreshNow } from "../forms.js";
import {
  alertTable,
  COUNT_COLUMNS,
  card,
  clientLink,
  clock,
  code,
  fleetScope,
  moment,
  muted,
  notice,
  number,
  percent,
  problems,
  quota,
  scope,
  shadowLink,
  table,
  tile,
} from "../widgets.js";

/** @import { Alert, Counter, Counts, Reloads, View } from "../api.js" */
/** @import { Second } from "../chart.js" */
/** @typedef {{shard: string, slots: string | null, healthy: boolean, failingSince: number | null, error: string | null}} Shard */

/**
 * @typedef {object} Traffic
 * @property {number} now
 * @property {Second[]} series
 * @property {(Counts & {clientName: string, quota?: Counter})[]} clients
 * @property {(Counts & {endpoint: string})[]} endpoints
 * @property {(Counts & {policy: string})[]} shadows
 * @property {Alert[]} alerts
 * @property {{kind: string, healthy: boolean, shards: Shard[], turnedOff: string[], localKeys: number}} store
 * @property {{upstream: string, healthy: boolean, downSince: number | null, error: string | null}[]} upstreams
 * @property {Reloads} reloads
 * @property {number} connections
 * @property {string | null} fleetProblem
 */

const LEADERS = 10;
const RATE_SECONDS = 10;

/** @returns {View} */
export function overview() {
  /** @type {number | null} */
  let picked = null;
  const pick = (/** @type {number | null} */ time) => {
    picked = time;
    refreshNow();
  };
  const [graph, top, bottom] = [chart(pick), h("div", { class: "stack" }), h("div", { class: "stack" })];
  const hint = muted("Click a spike to see who caused it");
  return {
    title: "Overview",
    body: [top, card("Requests a second", [hint, fleetScope()], graph.element), bottom],
    async refresh() {
      const time = picked;
      /** @type {Traffic} */
      const traffic = await get("traffic", time ? { from: String(time - REACH), to: String(time + REACH) } : {});
      graph.show(traffic.series, traffic.now, picked);
      update(top, health(traffic), tiles(traffic));
      const span = time ? `from ${clock(time - REACH)} to ${clock(time + REACH)}` : "in the last minute";
      update(
        bottom,
        h(
          "div",
          { class: "section" },
          h("h2", {}, `Busiest ${span}`),
          !!time && button("Back to now", () => pick(null)),
        ),
        h("div", { class: "columns wide-first" }, leaders(traffic)),
        traffic.shadows.length > 0 && shadows(traffic),
        card("Latest alerts", [h("a", { href: "#/alerts" }, "See all"), fleetScope()], alertTable(traffic.alerts)),
      );
    },
  };
}

const since = (/** @type {number | null} */ time) => time !== null && [" since ", moment(time)];

/** @param {Traffic} traffic */
function health({ store, upstreams, reloads, fleetProblem }) {
  const down = upstreams.filter(({ healthy }) => !healthy).slice(0, LEADERS);
  const failing = store.shards.filter(({ healthy }) => !healthy).slice(0, LEADERS);
  return [
    ...down.map(({ upstream, downSince, error }) =>
      notice("bad", h("strong", {}, `${upstream} has been down`, since(downSince), ". "), error),
    ),
    ...failing.map(({ shard, slots, failingSince, error }) => {
      const whose = slots ? `requests for slots ${slots}` : "requests";
      return notice(
        "bad",
        h("strong", {}, "Redis has been unavailable", since(failingSince), `, so ${whose} follow on_failure. `),
        error?.includes(shard) ? error : `${shard}: ${error}`,
      );
    }),
    fleetProblem && notice("bad", h("strong", {}, "Not in the fleet: "), fleetProblem),
    ...store.turnedOff.map((sentence) => notice("warn", `${sentence}.`)),
    problems(
      "bad",
      `The files on disk were refused, and version ${reloads.currentVersion} stays in use`,
      reloads.errors,
    ),
  ];
}

/** @param {Traffic} traffic */
function tiles({ now, series, store, upstreams, reloads, connections }) {
  const end = now - (now % 1000);
  const recent = series.filter(([time]) => time >= end - RATE_SECONDS * 1000 && time < end);
  const [allowed, refused] = [1, 2].map((at) => recent.reduce((sum, second) => sum + second[at], 0) / RATE_SECONDS);
  const share = `${percent(refused, allowed + refused)} of its requests`;
  const storeNote = session.fleet ? "shared by the fleet" : `${number(store.localKeys)} counters`;
  const filesNote = reloads.errors.length > 0 ? "files refused" : `warnings: ${reloads.warnings.length}`;
  const well = store.shards.filter(({ healthy }) => healthy).length;
  const storeWord = store.healthy ? "Healthy" : well > 0 ? `${well} of ${store.shards.length} shards` : "Down";
  const whose = session.administeredAsOne ? "by the fleet" : "by this gateway";
  const up = upstreams.filter(({ healthy }) => healthy).length;
  return h(
    "div",
    { class: "tiles" },
    tile("Allowed", `${number(allowed)}/s`, whose),
    tile("Refused", `${number(refused)}/s`, share, refused > 0 ? "refused" : ""),
    tile("Connections", number(connections), "to this gateway"),
    upstreams.length > 0 &&
      tile("Upstreams", `${up} of ${upstreams.length}`, "can be reached", up < upstreams.length ? "refused" : ""),
    tile(`Store: ${store.kind}`, storeWord, storeNote, store.healthy ? "" : "refused"),
    tile("Configuration", `Version ${reloads.currentVersion}`, filesNote, reloads.errors.length > 0 ? "refused" : ""),
  );
}

/** @param {Traffic} traffic */
function leaders({ clients, endpoints }) {
  const quiet = "No requests in this time.";
  const byClient = table(clients.slice(0, LEADERS), (row) => row.clientName, quiet, [
    ["Client", (row) => clientLink(row.clientName)],
    ...COUNT_COLUMNS,
    [session.fleet ? "Fleet's quota now" : "Quota now", (row) => (row.quota ? quota(row.quota) : muted("–"))],
  ]);
  const byEndpoint = table(endpoints.slice(0, LEADERS), (row) => row.endpoint, quiet, [
    ["Endpoint", (row) => code(row.endpoint)],
    ...COUNT_COLUMNS,
  ]);
  return [card("Clients", fleetScope(), byClient), card("Endpoints", fleetScope(), byEndpoint)];
}

/** @param {Traffic} traffic */
function shadows({ shadows }) {
  const rows = table(shadows, (row) => row.policy, "", [
    ["Policy", (row) => shadowLink(row.policy)],
    ["Would allow", (row) => number(row.allowed), "number"],
    ["Would refuse", (row) => number(row.wouldRefuse), "number"],
    ["Share", (row) => percent(row.wouldRefuse, row.allowed + row.wouldRefuse), "number"],
  ]);
  return card("Shadow policies", [muted("since the start"), scope()], rows);
}
