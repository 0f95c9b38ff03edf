// The pieces that views take input and make changes with.

import { ApiError, call } from "./api.js";
import { h, update } from "./dom.js";
import { notice, problems } from "./widgets.js";

/** @import { Problem } from "./api.js" */
/** @import { Attributes, Child } from "./dom.js" */
/** @typedef {(values: Record<string, string>) => Promise<unknown>} Action */

/** Has the open view fetch its figures now. */
export const refreshNow = () => window.dispatchEvent(new Event("stale"));

/** @param {string} label @param {HTMLElement} control */
export const labelled = (label, control) => h("label", {}, h("span", {}, label), control);

/** @param {string} label @param {string} name @param {Attributes} attributes */
export function field(label, name, attributes = {}) {
  return labelled(label, h("input", { name, autocomplete: "off", spellcheck: "false", ...attributes }));
}

/** @param {string} label @param {string} name @param {[value: string, text: string][]} options */
export function choice(label, name, options, chosen = "") {
  const items = options.map(([value, text]) => h("option", { value, selected: value === chosen }, text));
  return labelled(label, h("select", { name }, items));
}

/** @param {string[]} names @returns {[string, string][]} */
export const asOptions = (names) => names.map((name) => [name, name]);

/** @param {string} text @param {() => unknown} onclick */
export const button = (text, onclick, style = "") => h("button", { type: "button", class: style, onclick }, text);

export const submit = (/** @type {string} */ text, style = "primary") => h("button", { class: style }, text);

export const searchBox = (/** @type {string} */ label) =>
  h("input", { type: "search", "aria-label": label, placeholder: label, oninput: refreshNow });

/** @param {unknown} error */
export function failure(error) {
  const found = error instanceof ApiError ? error.problems : [];
  return problems("bad", "Not valid", found) || notice("bad", error instanceof Error ? error.message : String(error));
}

/**
 * A button that posts to `route`, and says in `outcome` how that went.
 * @param {string} text
 * @param {string} route
 * @param {Element} outcome
 * @param {string} success
 */
export function postButton(text, route, outcome, success) {
  const report = (/** @type {Child} */ news) => update(outcome, news);
  return button(text, () => {
    report(null);
    call("POST", route).then(
      () => report(notice("good", success)),
      (error) => report(failure(error)),
    );
  });
}

/**
 * A form that runs `action` with its values, once at a time, and shows why if that fails.
 * @param {string} style
 * @param {Child[]} controls
 * @param {Action} action
 */
export function form(style, controls, action) {
  const outcome = h("div", { class: "outcome", role: "alert" });
  const element = h("form", { class: style }, ...controls, outcome);
  element.onsubmit = async (event) => {
    event.preventDefault();
    if (element.ariaBusy === "true") return;
    element.ariaBusy = "true";
    try {
      /** @type {any} */
      const reply = await action(
        Object.fromEntries([...new FormData(element)].map(([name, value]) => [name, String(value)])),
      );
      /** @type {Problem[]} */
      const warnings = reply?.warnings ?? [];
      update(
        outcome,
        problems(
          "warn",
          "Done, but",
          warnings.filter(({ file }) => file === "request"),
        ),
      );
      refreshNow();
    } catch (error) {
      update(outcome, failure(error));
    }
    element.ariaBusy = "false";
  };
  return element;
}

/**
 * Asks before running `action`. The dialog stays open if that fails.
 * @param {string} title
 * @param {Child[]} controls
 * @param {HTMLElement} confirm
 * @param {Action} action
 */
export function ask(title, controls, confirm, action) {
  const dialog = h("dialog", { "aria-label": title });
  dialog.onclose = () => dialog.remove();
  const cancel = button("Cancel", () => dialog.close());
  const asking = form("stack", controls, (values) => action(values).then(() => dialog.close()));
  asking.append(h("footer", {}, cancel, confirm));
  dialog.append(h("h2", {}, title), asking);
  document.body.append(dialog);
  dialog.showModal();
}

export const reasonField = () => field("Reason", "reason", { placeholder: "for the audit trail" });

export const durationField = () =>
  choice("For", "duration", [
    ["1h", "an hour"],
    ["10min", "ten minutes"],
    ["1d", "a day"],
    ["30d", "30 days"],
    ["none", "until lifted"],
  ]);
