// Calls to the admin API, and who is making them.

/** @typedef {"viewer" | "operator" | "admin"} Role */
/** @typedef {{allowed: number, refused: number, wouldRefuse: number, units?: number}} Counts */
/** @typedef {{type: string, file: string, line: number, field: string, message: string}} Problem */
/** @typedef {{time: string, type: string, client: string | null, text: string}} Alert */
/** @typedef {{source: string, type: string, reason: string, expiry: string | null, addedBy: string}} Block */
/**
 * @typedef {object} Counter
 * @property {string} policy
 * @property {string} window
 * @property {number} limit
 * @property {number} currentCount
 * @property {number} resetInSeconds
 * @property {boolean} shadow
 */
/**
 * @typedef {object} Reloads
 * @property {number} currentVersion
 * @property {Problem[]} errors
 * @property {Problem[]} warnings
 */
/**
 * @typedef {object} View
 * @property {string} title
 * @property {Node[]} body
 * @property {() => Promise<void>} [refresh] Runs every second, and after every change.
 */

export const session = {
  name: "",
  role: /** @type {Role} */ ("viewer"),
  csrfToken: "",
  fleet: false,
  administeredAsOne: false,
};

/** @param {Role} role */
export function can(role) {
  const roles = ["viewer", "operator", "admin"];
  return roles.indexOf(session.role) >= roles.indexOf(role);
}

export class ApiError extends Error {
  /** @param {number} status 0 if there was no answer @param {string} message @param {Problem[]} problems */
  constructor(status, message, problems = []) {
    super(message);
    this.status = status;
    this.problems = problems;
  }
}

/** @param {string} method @param {string} path @param {object} [body] @returns {Promise<any>} */
export async function call(method, path, body) {
  let reply;
  let json;
  try {
    reply = await fetch(`/admin/${path}`, {
      method,
      headers: { "X-CSRF-Token": session.csrfToken, "Content-Type": "application/json" },
      body: body && JSON.stringify(body),
      signal: AbortSignal.timeout(method === "GET" ? 10_000 : 60_000),
    });
    json = await reply.json();
  } catch {
    throw new ApiError(0, "The gateway does not answer.");
  }
  if (!reply.ok) throw new ApiError(reply.status, json.error.message, json.errors);
  return json;
}

/** @param {string} path @param {Record<string, string>} query */
export const get = (path, query = {}) => call("GET", `${path}?${new URLSearchParams(query)}`);
