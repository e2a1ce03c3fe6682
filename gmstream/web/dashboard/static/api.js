// Calls to the worker, and the token that they carry.

const ROOT = new URL("../", import.meta.url); // keeps a proxy's prefix
const TOKEN_ITEM = `gmstream token ${ROOT.pathname}`;

export class ApiError extends Error {
  /** `status` is 0 where no worker answered. `reply` is the body of a worker's error. */
  constructor(status, message, reply) {
    super(message);
    Object.assign(this, { status, reply, mayPass: status === 0 || status === 503 });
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

/** A request has a `path`, and a `query` or a `body`. The reply is given with its `request`. */
export async function ask(request, signal) {
  const response = await call(request, "application/json", signal);
  const reply = await response.json().catch(() => null);
  if (!reply) throw foreign(response);
  return { ...reply, request };
}

export const askForCsv = async (request) => (await call(request, "text/csv")).blob();

async function call({ path, query = {}, body }, Accept, signal) {
  const url = new URL(path, ROOT);
  url.search = queryString(query);
  const headers = { Accept, ...(token && { Authorization: `Bearer ${token}` }) };
  if (body) headers["Content-Type"] = "application/json";
  const options = body && { method: "POST", body: JSON.stringify(body) };
  const response = await fetch(url, { ...options, headers, signal }).catch(() => null);
  if (!response) throw new ApiError(0, "The worker does not answer.");
  if (response.ok) return response;
  const reply = await response.json().catch(() => null);
  if (typeof reply?.error !== "string") throw foreign(response);
  throw new ApiError(response.status, reply.error, reply);
}

const foreign = ({ status }) =>
  new ApiError(0, `The reply, with status ${status}, is not one of gmstream's.`);

function inStorage(use) {
  try {
    return use(sessionStorage);
  } catch {
    return null; // the browser forbids storage, so the token lasts until a reload
  }
}
