// Who may use the admin API: users, and tokens for automation.

import { call, get, session } from "../api.js";
import { h, update } from "../dom.js";
import { ask, asOptions, button, choice, field, reasonField, submit } from "../forms.js";
import { badge, card, code, enrolment, fleetScope, moment, muted, notice, table } from "../widgets.js";

/** @import { Role, View } from "../api.js" */
/** @import { Child } from "../dom.js" */
/** @typedef {{name: string, role: Role, enrolment?: {secret: string, qr: string | null}}} User */
/** @typedef {{id: string, name: string, role: Role, expiresAt: string, issuedBy: string}} Token */
/** @typedef {(...secret: Child[]) => void} Reveal Shows what the gateway tells only once. */

/** @type {[string, string][]} */
const LIVES = [
  ["30d", "30 days"],
  ["1d", "a day"],
  ["90d", "90 days"],
  ["365d", "a year"],
];

const roleChoice = (chosen = "viewer") => choice("Role", "role", asOptions(["viewer", "operator", "admin"]), chosen);
const nameField = (value = "", autocomplete = "off") =>
  field("Name", "name", { required: true, maxlength: 64, value, autocomplete });

/** @param {string} label @param {boolean} required */
const passwordField = (label, required) =>
  field(label, "password", { type: "password", autocomplete: "new-password", minlength: 8, required });

/** @returns {View} */
export function access() {
  const [secret, users, tokens] = [h("div", { role: "status" }), h("div"), h("div")];
  /** @type {Reveal} */
  function reveal(...content) {
    update(secret, notice("good", h("div", { class: "stack" }, ...content)));
    window.scrollTo(0, 0);
  }
  return {
    title: "Access",
    body: [
      secret,
      card("Users", [button("New user", () => addUser(reveal)), fleetScope()], users),
      card("Automation tokens", [button("New token", () => addToken(reveal)), fleetScope()], tokens),
    ],
    async refresh() {
      /** @type {[{users: User[]}, {tokens: Token[]}]} */
      const found = await Promise.all([get("users"), get("tokens")]);
      update(users, userTable(found[0].users, reveal));
      update(tokens, tokenTable(found[1].tokens));
    },
  };
}

/** @param {User} user @param {Reveal} reveal */
function revealSeed({ name, enrolment: seed }, reveal) {
  if (seed)
    reveal(
      h("p", {}, `Have ${name} add this to their authenticator now. It is shown only this once.`),
      enrolment(seed),
    );
}

/** @param {Reveal} reveal */
function addUser(reveal) {
  const controls = [nameField("", "username"), roleChoice(), passwordField("Password", true), reasonField()];
  ask("New user", controls, submit("Add"), async (values) => revealSeed(await call("POST", "users", values), reveal));
}

/** @param {User[]} users @param {Reveal} reveal */
function userTable(users, reveal) {
  const route = (/** @type {User} */ user) => `users/${encodeURIComponent(user.name)}`;
  function change(/** @type {User} */ user) {
    const hint = muted("A new password comes with a new authenticator key, and ends the user's sessions and tokens.");
    // Else a password manager takes the new password for the admin's own.
    const whose = h("input", { hidden: true, autocomplete: "username", value: user.name });
    const controls = [whose, roleChoice(user.role), passwordField("New password, if any", false), hint, reasonField()];
    ask(`Change ${user.name}`, controls, submit("Save"), async (values) =>
      revealSeed(await call("PATCH", route(user), values), reveal),
    );
  }
  function remove(/** @type {User} */ user) {
    const controls = [h("p", {}, "Their sessions and the tokens that they issued end too."), reasonField()];
    ask(`Remove ${user.name}?`, controls, submit("Remove", "danger"), (why) => call("DELETE", route(user), why));
  }
  const actions = (/** @type {User} */ user) =>
    user.name === session.name
      ? muted("you")
      : [button("Change", () => change(user)), button("Remove", () => remove(user))];
  return table(users, (user) => user.name, "There are no users.", [
    ["Name", (user) => user.name],
    ["Role", (user) => badge(user.role)],
    ["", actions, "actions"],
  ]);
}

/** @param {Reveal} reveal */
function addToken(reveal) {
  const controls = [nameField(), roleChoice(), choice("Lasts", "duration", LIVES), reasonField()];
  ask("New automation token", controls, submit("Make the token"), async (values) => {
    const { name, token } = await call("POST", "tokens", values);
    reveal(h("p", {}, `Copy the token ${name} now. It is shown only this once: `, code(token)));
  });
}

/** @param {Token[]} tokens */
function tokenTable(tokens) {
  function change(/** @type {Token} */ { id, name, role }) {
    const life = choice("Lasts, from now", "duration", [["", "as it is"], ...LIVES]);
    ask(
      `Change the token ${name}`,
      [nameField(name), roleChoice(role), life, reasonField()],
      submit("Save"),
      (values) => call("PATCH", `tokens/${id}`, values),
    );
  }
  const revoke = (/** @type {Token} */ { id, name }) =>
    ask(`Revoke the token ${name}?`, [reasonField()], submit("Revoke", "danger"), (why) =>
      call("DELETE", `tokens/${id}`, why),
    );
  return table(tokens, (token) => token.id, "There are no tokens.", [
    ["Name", (token) => token.name],
    ["Role", (token) => badge(token.role)],
    ["Issued by", (token) => token.issuedBy],
    ["Expires", (token) => moment(token.expiresAt)],
    ["", (token) => [button("Change", () => change(token)), button("Revoke", () => revoke(token))], "actions"],
  ]);
}
