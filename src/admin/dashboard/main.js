// The frame around the views: who is logged in, which view is open, and refreshing it every second.

import { ApiError, call, can, get, session } from "./api.js";
import { h, update } from "./dom.js";
import { button, failure } from "./forms.js";
import { access } from "./views/access.js";
import { blocks } from "./views/blocks.js";
import { client } from "./views/client.js";
import { clients } from "./views/clients.js";
import { explain } from "./views/explain.js";
import { fleet } from "./views/fleet.js";
import { versions } from "./views/history.js";
import { lists } from "./views/lists.js";
import { brand, entrance } from "./views/login.js";
import { overview } from "./views/overview.js";
import { policies } from "./views/policies.js";
import { alerts, audit } from "./views/records.js";
import { shadow } from "./views/shadow.js";
import { usage } from "./views/usage.js";
import { badge, notice } from "./widgets.js";

/** @import { View } from "./api.js" */

/** @type {Map<string, (name: string) => View>} */
const VIEWS = new Map(
  Object.entries({
    overview,
    clients,
    usage,
    blocks,
    lists,
    policies,
    history: versions,
    explain,
    alerts,
    audit,
    access,
    fleet,
  }),
);
/** The pages about one thing, such as `#/clients/acme`. */
const DETAILS = new Map(Object.entries({ clients: client, policies: shadow }));

const links = h("nav", { "aria-label": "Views" });
const trouble = h("div", { role: "status" });
const main = h("main", { tabindex: -1 });
/** @type {View | null} */
let view = null;
/** The view whose refresh is under way, and whether it is wanted again after that. */
let refreshing = { view: /** @type {View | null} */ (null), again: false };

async function start() {
  view = null;
  for (const dialog of document.querySelectorAll("dialog")) dialog.close();
  try {
    Object.assign(session, await get("session"));
  } catch {
    document.title = "gateway";
    document.body.replaceChildren(await entrance(start));
    document.querySelector("input")?.focus();
    return;
  }
  const logOut = button("Log out", () => call("POST", "logout").then(start, showTrouble));
  const user = h("div", { class: "user" }, h("span", {}, session.name, " ", badge(session.role)), logOut);
  document.body.replaceChildren(h("div", { class: "frame" }, h("aside", {}, brand(), links, user), main));
  open();
}

/** @param {string} page */
function isOffered(page) {
  if (page === "access") return can("admin");
  return page !== "fleet" || session.administeredAsOne;
}

function open() {
  const [, asked, escaped = ""] = location.hash.split("/");
  const [current, name] = [VIEWS.has(asked) ? asked : "overview", decode(escaped)];
  const link = (/** @type {string} */ page) =>
    h("a", { href: `#/${page}`, "aria-current": page === current && "page" }, page[0].toUpperCase() + page.slice(1));
  update(links, [...VIEWS.keys()].filter(isOffered).map(link));
  view = ((name && DETAILS.get(current)) || VIEWS.get(current) || overview)(name);
  document.title = `${view.title} · gateway`;
  update(trouble);
  main.replaceChildren(h("h1", {}, view.title), trouble, ...view.body);
  refresh();
}

async function refresh() {
  if (!view?.refresh) return;
  if (refreshing.view === view) {
    refreshing.again = true;
    return;
  }
  const turn = { view: /** @type {View | null} */ (view), again: false };
  refreshing = turn;
  try {
    await view.refresh();
    update(trouble);
  } catch (error) {
    if (turn.view === view) showTrouble(error);
  }
  turn.view = null;
  if (turn.again) refresh();
}

/** @param {unknown} error */
function showTrouble(error) {
  const status = error instanceof ApiError ? error.status : null;
  if (status === 401) start();
  else if (status === 0) update(trouble, notice("bad", "The gateway does not answer. These figures may be old."));
  else update(trouble, failure(error));
}

/** @param {string} text */
function decode(text) {
  try {
    return decodeURIComponent(text);
  } catch {
    return text;
  }
}

window.addEventListener("hashchange", () => {
  if (!view) return void start();
  open();
  main.focus({ preventScroll: true });
  window.scrollTo(0, 0);
});
window.addEventListener("stale", refresh);
setInterval(() => document.hidden || refreshing.view === view || refresh(), 1000);
start();
