// Logging in, and making the first user.

import { call, get } from "../api.js";
import { h } from "../dom.js";
import { field, form, submit } from "../forms.js";
import { code, enrolment } from "../widgets.js";

export const brand = () => h("div", { class: "brand" }, h("img", { src: "/icon.svg", alt: "" }), "gateway");

/** @param {() => void} entered */
export async function entrance(entered) {
  const { needed } = await get("setup").catch(() => ({ needed: false }));
  const token = new URLSearchParams(location.hash.slice(1)).get("setup");
  const content = !needed ? login(entered) : token ? setUp(token, entered) : noUserYet();
  return h("main", { class: "entrance" }, brand(), h("section", { class: "card" }, content));
}

/** @param {string} passwordKind */
const credentials = (passwordKind) => [
  field("User name", "username", { required: true, autocomplete: "username" }),
  field("Password", "password", { required: true, type: "password", autocomplete: passwordKind, minlength: 8 }),
];

const codeField = () =>
  field("Authenticator code", "totp", { required: true, inputmode: "numeric", autocomplete: "one-time-code" });

/** @param {() => void} entered */
function login(entered) {
  const controls = [h("h1", {}, "Log in"), credentials("current-password"), codeField(), submit("Log in")];
  return form("stack", controls, (values) => call("POST", "login", values).then(entered));
}

function noUserYet() {
  return h(
    "div",
    { class: "stack" },
    h("h1", {}, "There is no user yet"),
    h("p", {}, "Open the set-up link that the gateway printed when it started. Or run this on its host, and reload:"),
    code("gateway admin add-user NAME --role admin --config gateway.toml --password-stdin"),
  );
}

/** @param {string} token @param {() => void} entered */
function setUp(token, entered) {
  const intro = [h("h1", {}, "Make the first user"), h("p", {}, "It will be an admin. Choose at least 8 characters.")];
  const first = form("stack", [intro, credentials("new-password"), submit("Continue")], async (user) => {
    const seed = await call("POST", "setup", { token, ...user });
    const steps = [h("h1", {}, "Add it to your authenticator"), ...enrolment(seed)];
    const second = form("stack", [steps, codeField(), submit("Finish")], async ({ totp }) => {
      await call("POST", "setup", { token, ...user, totp });
      history.replaceState(null, "", "/");
      entered();
    });
    first.replaceWith(second);
    second.querySelector("input")?.focus();
  });
  return first;
}
