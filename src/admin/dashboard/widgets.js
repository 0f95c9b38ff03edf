// The pieces that views show things with.

import { session } from "./api.js";
import { h, svg } from "./dom.js";

/** @import { Alert, Counter, Problem } from "./api.js" */
/** @import { Child } from "./dom.js" */
/** @template Row @typedef {[heading: string, cell: (row: Row) => Child, style?: string]} Column */

/** Lists ask for this many rows, and a search finds the rest. */
export const PAGE = "200";

export const number = (/** @type {number} */ value) => value.toLocaleString(undefined, { maximumFractionDigits: 1 });

export const percent = (/** @type {number} */ part, /** @type {number} */ whole) =>
  `${number((100 * part) / (whole || 1))}%`;

export const clock = (/** @type {number} */ time) => new Date(time).toLocaleTimeString([], { hourCycle: "h23" });

/** @param {number} seconds */
export function duration(seconds) {
  if (seconds < 120) return `${seconds} s`;
  if (seconds < 7200) return `${Math.round(seconds / 60)} min`;
  return seconds < 172_800 ? `${number(seconds / 3600)} h` : `${number(seconds / 86_400)} days`;
}

/** @param {string | number} time */
export function moment(time) {
  const exact = typeof time === "string" ? time : new Date(time).toISOString();
  const shown = new Date(time).toLocaleString([], { dateStyle: "medium", timeStyle: "medium", hourCycle: "h23" });
  return h("time", { datetime: exact, title: exact }, shown);
}

/** @param {string} text @param {"good" | "bad" | "warn" | "shadow" | ""} tone */
export const badge = (text, tone = "") => h("span", { class: `badge ${tone}` }, text);

export const muted = (/** @type {Child} */ text) => h("span", { class: "muted" }, text);

export const code = (/** @type {string} */ text) => h("code", {}, text);

/** Whose figures these are. With Redis, counters and blocks are `shared`. */
export const scope = (shared = false) =>
  shared && session.fleet ? badge("whole fleet", "good") : badge("this gateway");

/** The same for what is shared only with a `[fleet]` table. */
export const fleetScope = () => scope(session.administeredAsOne);

/** Marks what comes from a fleet's record and not from a file. @param {string | null} source */
export const recorded = (source) =>
  (source === "record" || source?.startsWith("fleet record (")) && h("span", {}, " ", badge("fleet record"));

/** @param {string} title @param {Child} aside @param {Child[]} content */
export function card(title, aside, ...content) {
  const header = h("header", {}, h("h2", {}, title), aside);
  return h("section", { class: "card", "aria-label": title }, header, ...content);
}

export const clientPage = (/** @type {string} */ name) => `#/clients/${encodeURIComponent(name)}`;

/** @param {string} name */
export function clientLink(name) {
  return ["(other)", "(anonymised)"].includes(name) ? muted(name) : h("a", { href: clientPage(name) }, name);
}

/** @param {string} policy */
export const shadowLink = (policy) => h("a", { href: `#/policies/${encodeURIComponent(policy)}` }, policy);

/** @param {string} label @param {string} value @param {string} note */
export const tile = (label, value, note, tone = "") =>
  h("div", { class: "card tile" }, muted(label), h("strong", { class: tone }, value), muted(note));

/**
 * @template Row
 * @param {Row[]} rows
 * @param {(row: Row) => string} key
 * @param {string} whenEmpty
 * @param {(Column<Row> | false)[]} offered
 */
export function table(rows, key, whenEmpty, offered) {
  if (rows.length === 0) return h("p", { class: "empty" }, whenEmpty);
  const columns = offered.filter((column) => column !== false);
  const headings = columns.map(([heading, , style]) =>
    h("th", { scope: "col", class: style }, heading || h("span", { class: "unseen" }, "Actions")),
  );
  const cells = (/** @type {Row} */ row) =>
    columns.map(([heading, cell, style]) => h("td", { class: style, "data-heading": heading }, cell(row)));
  const lines = rows.map((row) => h("tr", { "data-key": key(row) }, cells(row)));
  const isCut = rows.length >= Number(PAGE);
  return h(
    "div",
    {},
    h("table", {}, h("thead", {}, h("tr", {}, headings)), h("tbody", {}, lines)),
    isCut && h("p", { class: "empty" }, `Only the first ${rows.length} are shown.`),
  );
}

/** @type {Column<{allowed: number, refused: number}>[]} */
export const COUNT_COLUMNS = [
  ["Allowed", (row) => number(row.allowed), "number"],
  ["Refused", (row) => h("span", { class: row.refused ? "refused" : "muted" }, number(row.refused)), "number"],
];

/**
 * There is such a column only where some policy has a cost.
 * @template Row
 * @param {Row[]} rows @param {(row: Row) => number | undefined} units
 * @returns {Column<Row> | false}
 */
export function unitsColumn(rows, units) {
  return rows.some(units) && ["Units", (row) => number(units(row) ?? 0), "number"];
}

/** @param {number} share From 0 to 1. */
export function bar(share, tone = "") {
  const attributes = { class: `bar ${tone}`, viewBox: "0 0 100 1", preserveAspectRatio: "none", "aria-hidden": "true" };
  return svg("svg", attributes, svg("rect", { width: share * 100, height: 1 }));
}

/** @param {Counter} counter */
export function quota({ currentCount, limit, window }) {
  const share = limit > 0 ? Math.min(currentCount / limit, 1) : 1;
  const tone = share >= 1 ? "bad" : share >= 0.8 ? "warn" : "";
  const span = window === "at once" ? window : `per ${window}`;
  return h(
    "div",
    { class: "quota" },
    bar(share, tone),
    h("span", {}, `${number(currentCount)} of ${number(limit)} `, muted(span)),
  );
}

/** @param {"good" | "bad" | "warn"} tone @param {Child[]} content */
export const notice = (tone, ...content) => h("div", { class: `notice ${tone}` }, ...content);

/** @param {"bad" | "warn"} tone @param {string} title @param {Problem[]} found */
export function problems(tone, title, found) {
  const place = (/** @type {Problem} */ { file, line, field }) =>
    [file !== "request" && `${file.split("/").pop()}:${line}`, field].filter(Boolean).join(" ");
  const item = (/** @type {Problem} */ problem) =>
    h("li", {}, place(problem) && [code(place(problem)), ": "], `${problem.message} `, muted(problem.type));
  return found.length > 0 && notice(tone, h("strong", {}, title), h("ul", {}, found.slice(0, 20).map(item)));
}

/** @param {Alert[]} alerts */
export function alertTable(alerts) {
  return table(alerts, (alert) => alert.time + alert.text, "No alerts.", [
    ["When", (alert) => moment(alert.time), "tight"],
    ["Type", ({ type }) => badge(type.replaceAll("_", " "), type === "near_limit" ? "warn" : "bad"), "tight"],
    ["Client", ({ client }) => client && clientLink(client)],
    ["What happened", (alert) => alert.text],
  ]);
}

/** What an authenticator app is given. @param {{secret: string, qr: string | null}} seed */
export const enrolment = ({ secret, qr }) => [
  qr && qrCode(qr),
  h("p", {}, "Scan the code, or type this key: ", code(secret)),
];

/** @param {string} grid Lines of 0 and 1. */
function qrCode(grid) {
  const rows = grid.split("\n");
  const squares = rows.flatMap((row, y) => [...row].map((bit, x) => (bit === "1" ? `M${x} ${y}h1v1h-1z` : "")));
  const viewBox = `-4 -4 ${rows.length + 8} ${rows.length + 8}`;
  return svg(
    "svg",
    { class: "qr", viewBox, role: "img", "aria-label": "QR code" },
    svg("path", { d: squares.join("") }),
  );
}
