// Requests to this node. The token lasts as long as the tab, and travels only in a header.

const tokenStorageKey = "tidelog-token";

export const token = {
  get: () => sessionStorage.getItem(tokenStorageKey),
  set: (text) => sessionStorage.setItem(tokenStorageKey, text),
  clear: () => sessionStorage.removeItem(tokenStorageKey),
};

export class Refusal extends Error {
  constructor({ code, message }) {
    super(message);
    this.code = code;
  }
}

/** Sends a request whose parameters are percent-encoded already. Those that are undefined are left out. */
export async function request(path, params, { headers = {}, ...options }) {
  const query = Object.entries(params)
    .filter(([, value]) => value !== undefined)
    .map(([name, value]) => `${name}=${value}`)
    .join("&");
  if (token.get()) headers.Authorization = `Bearer ${token.get()}`;
  const response = await fetch(`v1/${path}${query && "?"}${query}`, { ...options, headers }).catch((error) => {
    if (error.name === "AbortError") throw error;
    throw new Refusal({ code: "UNREACHABLE", message: `No reply came from ${location.host}.` });
  });
  if (response.ok) return response;
  const reply = await response.json().catch(() => ({}));
  throw new Refusal(
    reply.error ?? { code: "UNREACHABLE", message: `${location.host} replied with status ${response.status}.` },
  );
}

export async function get(path, params, signal) {
  const response = await request(path, params, { signal });
  return response.json();
}

export async function post(path, params, body, signal) {
  const headers = { "Content-Type": "application/json" };
  const response = await request(path, params, { signal, method: "POST", headers, body: JSON.stringify(body) });
  return response.json();
}
