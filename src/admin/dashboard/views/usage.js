// How much each client used in a month. Months and days are in UTC, as the records are.

import { get } from "../api.js";
import { roundUp } from "../chart.js";
import { h, svg, update } from "../dom.js";
import { choice, refreshNow, searchBox } from "../forms.js";
import {
  bar,
  COUNT_COLUMNS,
  card,
  clientLink,
  code,
  fleetScope,
  moment,
  notice,
  number,
  PAGE,
  table,
  unitsColumn,
} from "../widgets.js";

/** @import { View } from "../api.js" */
/** @typedef {{allowed: number, refused: number, units?: number}} Amounts */
/**
 * @typedef {object} Usage
 * @property {(Amounts & {client: string})[]} clients
 * @property {(Amounts & {time: string})[]} days
 * @property {Amounts} totals
 * @property {string} namesSince
 * @property {boolean} partial
 */

const DAY = 86_400_000;
const MONTHS = 13;
/** A month is read from the disk, so it is fetched less often than other views' figures. */
const LIFETIME = 30_000;

/** @returns {View} */
export function usage() {
  const picker = choice(
    "Month, in UTC",
    "month",
    Array.from({ length: MONTHS }, (_, back) => monthOption(back)),
  );
  const select = /** @type {HTMLSelectElement} */ (picker.lastChild);
  select.onchange = refreshNow;
  const download = h("a", { class: "button" }, "Download CSV");
  const [search, notices, days, clients] = [
    searchBox("Search by name"),
    h("div", { class: "stack" }),
    h("div"),
    h("div"),
  ];
  /** @type {{from: number, at: number, found: Usage} | undefined} */
  let latest;
  return {
    title: "Usage",
    body: [
      h("div", { class: "row narrow" }, picker, download),
      notices,
      card("Requests a day", fleetScope(), days),
      card("By client", [search, fleetScope()], clients),
    ],
    async refresh() {
      const [from, to] = [monthStart(Number(select.value)), monthStart(Number(select.value) - 1)];
      const span = { from: String(from), to: String(to) };
      download.href = `/admin/usage/clients?${new URLSearchParams({ ...span, format: "csv" })}`;
      download.download = `usage-${new Date(from).toISOString().slice(0, 7)}.csv`;
      if (latest?.from !== from || Date.now() - latest.at > LIFETIME) {
        latest = { from, at: Date.now(), found: await get("usage/clients", span) };
      }
      update(notices, caveats(latest.found));
      update(days, dayChart(latest.found, from, to));
      update(clients, clientTable(latest.found, search.value.toLowerCase()));
    },
  };
}

/** @param {number} back How many months ago. */
function monthStart(back) {
  const now = new Date();
  return Date.UTC(now.getUTCFullYear(), now.getUTCMonth() - back);
}

/** @param {number} back @returns {[string, string]} */
function monthOption(back) {
  const name = new Date(monthStart(back)).toLocaleDateString([], { month: "long", year: "numeric", timeZone: "UTC" });
  return [String(back), ["This month", "Last month"][back] ?? name];
}

/** @param {Usage} usage */
function caveats({ clients, namesSince, partial }) {
  return [
    partial && notice("warn", "Redis did not answer, so the other gateways' requests are missing."),
    clients.some(({ client }) => client === "(anonymised)") &&
      notice(
        "warn",
        "Requests before ",
        moment(namesSince),
        " have lost their client's name. To keep the names of all of last month, set ",
        code("retention.days = 62"),
        ".",
      ),
  ];
}

/** @param {Usage} usage @param {number} from @param {number} to */
function dayChart({ days, totals }, from, to) {
  const length = (to - from) / DAY;
  const top = roundUp(Math.max(4, ...days.map(({ allowed, refused }) => allowed + refused)));
  const date = (/** @type {number} */ time) =>
    new Date(time).toLocaleDateString([], { day: "numeric", month: "short", timeZone: "UTC" });
  const columns = days.map(({ time, allowed, refused }) => {
    const x = (Date.parse(time) - from) / DAY + 0.1;
    /** @param {string} name @param {number} count */
    const column = (name, count) => svg("path", { class: name, d: `M${x} 100V${100 - (100 * count) / top}h0.8V100z` });
    const title = svg("title", {}, `${date(Date.parse(time))}: ${number(allowed)} allowed, ${number(refused)} refused`);
    return svg("g", {}, title, column("refused", allowed + refused), column("allowed", allowed));
  });
  const [allowed, refused] = [`${number(totals.allowed)} allowed`, `${number(totals.refused)} refused`];
  const plot = svg(
    "svg",
    {
      viewBox: `0 0 ${length} 100`,
      preserveAspectRatio: "none",
      role: "img",
      "aria-label": `${allowed} and ${refused}, by day`,
    },
    svg("path", { class: "grid", d: `M0 0H${length}M0 50H${length}M0 100H${length}` }),
    columns,
  );
  const label = (/** @type {string} */ text) => h("span", {}, text);
  return h(
    "div",
    { class: "chart" },
    h("div", { class: "scale" }, [top, top / 2, 0].map(number).map(label)),
    h("div", { class: "plot" }, plot),
    h("div", { class: "times" }, [from, (from + to - 1) / 2, to - DAY].map(date).map(label)),
    h("div", { class: "legend" }, h("span", { class: "allowed" }, allowed), h("span", { class: "refused" }, refused)),
  );
}

/** @param {Usage} usage @param {string} search */
function clientTable({ clients }, search) {
  const rows = clients.filter(({ client }) => client.toLowerCase().includes(search)).slice(0, Number(PAGE));
  const most = clients[0]?.allowed || 1;
  return table(rows, (row) => row.client, search ? "No client matches." : "No requests in this month.", [
    ["Client", (row) => clientLink(row.client)],
    ["Beside the busiest", (row) => bar(row.allowed / most), "wide"],
    ...COUNT_COLUMNS,
    unitsColumn(rows, (row) => row.units),
  ]);
}
