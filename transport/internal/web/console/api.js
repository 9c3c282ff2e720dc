// Requests to this node. The token lasts as long as the tab, and travels only in a header.

const tokenSlot = "tidelog-token";

export const token = {
  get: () => sessionStorage.getItem(tokenSlot),
  set: (text) => sessionStorage.setItem(tokenSlot, text),
  clear: () => sessionStorage.removeItem(tokenSlot),
};

export class Refusal extends Error {
  constructor({ code, message }) {
    super(message);
    this.code = code;
  }
}

/** Sends a request whose parameters are percent-encoded already. Those that are undefined are left out. */
export async function request(path, params, { headers = {}, ...options }) {
  const query = Object.entries(params).filter(([, value]) => value !== undefined).map(([name, value]) => `${name}=${value}`).join("&");
  if (token.get()) headers.Authorization = `Bearer ${token.get()}`;
  const response = await fetch(`v1/${path}${query && "?"}${query}`, { ...options, headers }).catch((error) => {
    throw error.name === "AbortError" ? error : new Refusal({ code: "UNREACHABLE", message: `No reply came from ${location.host}.` });
  });
  if (response.ok) return response;
  const reply = await response.json().catch(() => ({}));
  throw new Refusal(reply.error ?? { code: "UNREACHABLE", message: `${location.host} replied with status ${response.status}.` });
}

export const get = async (path, params, signal) => (await request(path, params, { signal })).json();

export const post = async (path, params, body, signal) =>
  (await request(path, params, { signal, method: "POST", headers: { "Content-Type": "application/json" }, body: JSON.stringify(body) })).json();
