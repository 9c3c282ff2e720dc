// The place in the console, kept after the # so that it can be shared and gone back to.

/** A link that was typed by hand gets the spelling that the console's own links have. */
function canonical(value) {
  try {
    return encodeURIComponent(decodeURIComponent(value));
  } catch {
    return value.replace(/[#+;]/g, encodeURIComponent); // bytes that are not UTF-8
  }
}

/** The section, and its parameters, which stay percent-encoded. */
export function currentRoute() {
  const [, section, query = ""] = location.hash.match(/^#?\/?([^?]*)(?:\?(.*))?$/);
  const params = {};
  for (const [, name, value] of query.matchAll(/([^&=]+)=([^&]*)/g)) params[name] = canonical(value);
  return { section: section || "logs", params };
}

export function logLink(key, from, to) {
  let link = `#/logs?key=${key}`;
  if (from !== undefined) link += `&from=${from}`;
  if (to !== undefined) link += `&to=${to}`;
  return link;
}
