// The public HTTP API, which is all that the dashboard uses.

import { askForKey, currentKey } from "./key.js";

// Listing and describing are always quick, so silence there means that the server has gone.
// Other requests may wait for a session to load or for a large solve.
const QUICK_MS = 10_000;
const SLOW_MS = 300_000;
// For a 413 whose body is not the server's.
const PROXY_LIMIT = {
  code: "too_large",
  detail: "That is more than a proxy before the server lets through.",
};

/** The server understood and said no. Asking again will not help until something changes. */
export class Refusal extends Error {
  constructor({ code, detail }) {
    super(detail);
    this.code = code;
  }
}

/** For `.catch`: turns a refusal into a result, and lets any other failure through. */
export function keepRefusal(error) {
  if (error instanceof Refusal) return { refusal: error };
  throw error;
}

/** Changes with every write, even a restore that leaves the count as it was. */
export const version = (session) => `${session.transitions} at ${session.updated_at}`;

export function listSessions(query, signal) {
  return request("v1/sessions", { query, signal, patience: QUICK_MS });
}

export function getLimits(signal) {
  return request("v1/limits", { signal, patience: QUICK_MS });
}

/** One session's routes. `signal` cancels its requests. */
export function sessionApi(name, signal) {
  const root = `v1/sessions/${encodeURIComponent(name)}`;
  const call = (route, options) => request(root + route, { signal, ...options });
  return {
    name,
    describe: () => call("", { patience: QUICK_MS }),
    /** Resolves to false where a session with this name and these settings was there already. */
    create: async (body) => (await call("", { method: "PUT", body, as: null })).status === 201,
    get: (route, query) => call(route, { query }),
    post: (route, body) => call(route, { method: "POST", body }),
    /** The server bounds the time that a file takes. */
    upload: (route, query, file) => call(route, { method: "POST", query, file, patience: null }),
    delete: (route) => call(route, { method: "DELETE", as: "text" }),
    async download(route, filename, query) {
      const href = URL.createObjectURL(await call(route, { query, as: "blob" }));
      Object.assign(document.createElement("a"), { href, download: filename }).click();
      setTimeout(() => URL.revokeObjectURL(href), 60_000);
    },
  };
}

async function request(path, options) {
  for (;;) {
    const key = currentKey();
    try {
      return await send(path, key, options);
    } catch (error) {
      if (error.code !== "unauthorized") throw error;
      if (key === currentKey()) await askForKey(checkKey);
    }
  }
}

function checkKey(key) {
  return send("v1/sessions", key, { query: { limit: 1 }, patience: QUICK_MS });
}

async function send(path, key, options) {
  const { method, query, body, file, signal, as = "json", patience = SLOW_MS } = options;
  let problem;
  try {
    const response = await fetch(query ? `${path}?${new URLSearchParams(query)}` : path, {
      method,
      body: file ?? JSON.stringify(body),
      headers: {
        ...(key && { Authorization: `Bearer ${key}` }),
        ...(body && { "Content-Type": "application/json" }),
      },
      cache: "no-store",
      signal: AbortSignal.any([patience && AbortSignal.timeout(patience), signal].filter(Boolean)),
    });
    if (response.ok) return as ? await response[as]() : response;
    if (response.status === 413) problem = PROXY_LIMIT;
    problem = await response.json();
  } catch {
    signal?.throwIfAborted();
  }
  // An error without a code is a proxy's, speaking for a server that it cannot reach.
  if (!problem?.code) throw new Error("The server is unreachable.");
  throw problem.status === 429 || problem.status >= 500
    ? new Error(problem.detail)
    : new Refusal(problem);
}
