// The place in the console, kept after the # so that it can be shared and gone back to.

/** The section, and its parameters, which stay percent-encoded. */
export function currentRoute() {
  const [, section, query = ""] = location.hash.match(/^#?\/?([^?]*)(?:\?(.*))?$/);
  const params = {};
  for (const [, name, value] of query.matchAll(/([^&=]+)=([^&]*)/g)) params[name] = value.replace(/[#+;]/g, encodeURIComponent);
  return { section: section || "logs", params };
}

export const logLink = (key, from, to) => `#/logs?key=${key}${from === undefined ? "" : `&from=${from}`}${to === undefined ? "" : `&to=${to}`}`;
