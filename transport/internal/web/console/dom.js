// Building elements. A string only ever becomes a text node, never markup.

/** el("a.pill.ok", {href}, "text", child) makes an element. Absent children are skipped. */
export function el(selector, attributes = {}, ...children) {
  const [tag, ...classes] = selector.split(".");
  const element = document.createElement(tag);
  if (classes.length > 0) element.classList.add(...classes);
  for (const [name, value] of Object.entries(attributes)) {
    if (typeof value === "function") element.addEventListener(name.slice("on".length), value);
    else if (value !== false && value !== undefined) element.setAttribute(name, value === true ? "" : value);
  }
  element.append(...children.filter(Boolean));
  return element;
}

export const button = (label, onclick, attributes = {}) =>
  el("button", { type: "button", onclick, ...attributes }, label);

/** Replaces the children, but leaves those that stay in place, with their focus and selection. */
export function arrange(parent, children) {
  const wanted = new Set(children);
  for (const child of [...parent.childNodes]) {
    if (!wanted.has(child)) child.remove();
  }
  children.forEach((child, i) => {
    if (parent.childNodes[i] !== child) parent.insertBefore(child, parent.childNodes[i] ?? null);
  });
}

/** Replaces the children with new ones, and keeps the old where they look the same. */
export function patch(parent, ...children) {
  const old = parent.childNodes;
  const next = children.filter(Boolean).map((child, i) => (old[i]?.isEqualNode(child) ? old[i] : child));
  arrange(parent, next);
}
