// A page of a log's entries, with the buttons that turn it.

import { valueText } from "./bytes.js";
import { arrange, button, el, patch } from "./dom.js";
import { number } from "./format.js";
import { empty } from "./states.js";

const [pageEntries, shortValue] = [50, 400];

function row(entry, scale, fresh) {
  const short = valueText(entry, shortValue);
  const text = el("span.text", {}, short);
  const cell = el("td.value", {}, "value_base64" in entry && el("span.tag", {}, "binary"), short ? text : el("span.tag", {}, "empty"));
  if (short !== valueText(entry, shortValue + 1)) {
    const more = button("Show all", () => {
      const open = more.ariaExpanded !== "true";
      [more.ariaExpanded, more.textContent, text.textContent] = [String(open), open ? "Show less" : "Show all", open ? valueText(entry) : short];
    }, { class: "link", "aria-expanded": "false" });
    cell.append(more);
  }
  return el(fresh ? "tr.fresh" : "tr", {}, el("td.when", { title: entry.ts }, scale.label(BigInt(entry.ts))), cell);
}

/** reload is called when the user wants another page. */
export function entryTable(reload) {
  // The cursors lead to the page shown. rows are its elements, by content.
  let [cursors, nextCursor, newestFirst, rows] = [[], null, true, null];
  const turn = (to) => {
    [cursors, nextCursor, rows] = [to, null, null];
    reload();
  };
  const order = button("Newest first", () => {
    order.textContent = (newestFirst = !newestFirst) ? "Newest first" : "Oldest first";
    turn([]);
  }, { title: "Reverse the order" });
  const previous = button("Previous", () => turn(cursors.slice(0, -1)));
  const next = button("Next", () => nextCursor && turn([...cursors, nextCursor]));
  const [heading, place, body, note] = [el("th.when", { scope: "col" }), el("span"), el("tbody"), el("div")];
  const table = el("table.entries", {}, el("thead", {}, el("tr", {}, heading, el("th", { scope: "col" }, "Value"))), body);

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
    [previous.disabled, next.disabled, table.hidden] = [cursors.length === 0, cursor === null, entries.length === 0];
    heading.textContent = scale.asTime ? "Time (UTC)" : "Timestamp";
    place.textContent = `page ${number(cursors.length + 1)}`;
    patch(note, entries.length === 0 && empty("No entries in this range", "Zoom out to find some."));
  }

  return {
    element: el("section.card", { "aria-label": "Entries" },
      el("div.card-head", {}, el("p.span", {}, el("strong", {}, "Entries"), place), el("div.actions", {}, order, previous, next)), table, note),
    params: () => ({ reverse: newestFirst, limit: pageEntries }),
    cursor: () => cursors.at(-1),
    rewind: () => ([cursors, nextCursor, rows] = [[], null, null]),
    draw,
  };
}
