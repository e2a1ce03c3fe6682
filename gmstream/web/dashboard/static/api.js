// Calls to the worker, and the token that they carry.

const ROOT = new URL("../", import.meta.url); // keeps a proxy's prefix
const TOKEN_ITEM = `gmstream token ${ROOT.pathname}`;
const TIMEOUT_MS = 90_000; // longer than a worker waits for its peers

export class ApiError extends Error {
  /** `status` is 0 where no worker answered. `reply` is the body of a worker's error. */
  constructor(status, message, reply) {
    super(message);
    Object.assign(this, { status, reply });
  }
}

let token = inStorage((storage) => storage.getItem(TOKEN_ITEM));

export const currentToken = () => token;

export function setToken(given) {
  token = given;
  inStorage((storage) => storage.setItem(TOKEN_ITEM, given));
}

/** A parameter that is null is left out, and an array repeats. */
export function queryString(parameters) {
  const query = new URLSearchParams();
  for (const [name, values] of Object.entries(parameters)) {
    for (const value of [values ?? []].flat()) query.append(name, value);
  }
  return String(query);
}

export function get(path, parameters = {}) {
  const url = new URL(path, ROOT);
  url.search = queryString(parameters);
  return call(url, {});
}

export const post = (path, body) =>
  call(new URL(path, ROOT), { method: "POST", body: JSON.stringify(body) });

async function call(url, options) {
  const headers = token ? { Authorization: `Bearer ${token}` } : {};
  if (options.body) headers["Content-Type"] = "application/json";
  let response;
  try {
    response = await fetch(url, { ...options, headers, signal: AbortSignal.timeout(TIMEOUT_MS) });
  } catch {
    throw new ApiError(0, "The worker does not answer.");
  }
  const reply = await response.json().catch(() => null);
  if (response.ok && reply) return reply;
  if (typeof reply?.error === "string") throw new ApiError(response.status, reply.error, reply);
  throw new ApiError(0, `The reply, with status ${response.status}, is not one of gmstream's.`);
}

function inStorage(use) {
  try {
    return use(sessionStorage);
  } catch {
    return null; // the browser forbids storage, so the token lasts until a reload
  }
}
