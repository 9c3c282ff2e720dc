// A page of a log's entries, with the buttons that turn it.

import { valueText } from "./bytes.js";
import { arrange, button, el, patch } from "./dom.js";
import { number } from "./format.js";
import { empty } from "./states.js";

const pageEntries = 50;
const shortValue = 400;

function row(entry, scale, fresh) {
  const short = valueText(entry, shortValue);
  const text = el("span.text", {}, short);
  const cell = el(
    "td.value",
    {},
    "value_base64" in entry && el("span.tag", {}, "binary"),
    short ? text : el("span.tag", {}, "empty"),
  );
  if (short !== valueText(entry, shortValue + 1)) {
    const more = button("Show all", toggle, { class: "link", "aria-expanded": "false" });
    function toggle() {
      const open = more.ariaExpanded !== "true";
      more.ariaExpanded = String(open);
      more.textContent = open ? "Show less" : "Show all";
      text.textContent = open ? valueText(entry) : short;
    }
    cell.append(more);
  }
  return el(fresh ? "tr.fresh" : "tr", {}, el("td.when", { title: entry.ts }, scale.label(BigInt(entry.ts))), cell);
}

/** reload is called when the user wants another page. */
export function entryTable(reload) {
  let cursors = []; // those that lead to the page shown
  let nextCursor = null;
  let newestFirst = true;
  let rows = null; // the page's elements, by content

  function setPage(to) {
    cursors = to;
    nextCursor = null;
    rows = null;
  }

  function turn(to) {
    setPage(to);
    reload();
  }

  function reverseOrder() {
    newestFirst = !newestFirst;
    order.textContent = newestFirst ? "Newest first" : "Oldest first";
    turn([]);
  }

  const order = button("Newest first", reverseOrder, { title: "Reverse the order" });
  const previous = button("Previous", () => turn(cursors.slice(0, -1)));
  const next = button("Next", () => {
    if (nextCursor) turn([...cursors, nextCursor]);
  });
  const heading = el("th.when", { scope: "col" });
  const pageNumber = el("span");
  const body = el("tbody");
  const note = el("div");
  const table = el(
    "table.entries",
    {},
    el("thead", {}, el("tr", {}, heading, el("th", { scope: "col" }, "Value"))),
    body,
  );

  function draw({ entries, cursor }, scale) {
    const before = rows;
    rows = new Map();
    const copies = new Map();
    for (const entry of entries) {
      const content = JSON.stringify([scale.asTime, entry]);
      copies.set(content, (copies.get(content) ?? 0) + 1);
      const id = content + copies.get(content);
      rows.set(id, before?.get(id) ?? row(entry, scale, before !== null));
    }
    arrange(body, [...rows.values()]);
    nextCursor = cursor;
    previous.disabled = cursors.length === 0;
    next.disabled = cursor === null;
    table.hidden = entries.length === 0;
    heading.textContent = scale.asTime ? "Time (UTC)" : "Timestamp";
    pageNumber.textContent = `page ${number(cursors.length + 1)}`;
    patch(note, entries.length === 0 && empty("No entries in this range", "Zoom out to find some."));
  }

  return {
    element: el(
      "section.card",
      { "aria-label": "Entries" },
      el(
        "div.card-head",
        {},
        el("p.span", {}, el("strong", {}, "Entries"), pageNumber),
        el("div.actions", {}, order, previous, next),
      ),
      table,
      note,
    ),
    params: () => ({ reverse: newestFirst, limit: pageEntries }),
    cursor: () => cursors.at(-1),
    rewind: () => setPage([]),
    draw,
  };
}
