// The section that lists the latest transactions as they commit.

import { encoded, keyText, valueText } from "./bytes.js";
import { arrange, el, patch } from "./dom.js";
import { counted, instant, number } from "./format.js";
import { liveButton } from "./live.js";
import { logLink } from "./route.js";
import { empty, failure, loading } from "./states.js";

const maxRows = 100;
const maxChanges = 4;
const shortValue = 160;

const options = (change) =>
  Object.entries(change.options)
    .filter(([, value]) => value)
    .map(([name, value]) => (value === true ? name : `${name} ${value}`))
    .join(", ");

const details = {
  ins: (change) => valueText(change, shortValue),
  delrange: (change) => `from ${change.from} to ${change.to}`,
  cutoff: (change) => `raised to ${change.ts}`,
  create: options,
  alter: options,
};

function changeLine(change) {
  const key = encoded(change, "key");
  return el(
    "li",
    {},
    el("span.tag", { "data-kind": change.kind }, change.kind),
    el("a", { href: logLink(key) }, keyText(key)),
    el("span.detail", {}, details[change.kind]?.(change)),
  );
}

function row({ t, instant_ms, changes }) {
  const rest = changes.length - maxChanges;
  return el(
    "tr",
    {},
    el("td.t", {}, number(t)),
    el("td.when", {}, instant(instant_ms)),
    el(
      "td",
      {},
      el(
        "ul.changes",
        {},
        ...changes.slice(0, maxChanges).map(changeLine),
        rest > 0 && el("li.hint", {}, `and ${counted(rest, "more change")}`),
      ),
    ),
  );
}

export function transactionsView(signal) {
  const body = el("tbody");
  const note = el("div", {}, loading());
  const table = el(
    "table.transactions",
    { hidden: true },
    el(
      "thead",
      {},
      el(
        "tr",
        {},
        el("th.t", { scope: "col" }, "t"),
        el("th.when", { scope: "col" }, "Committed (UTC)"),
        el("th", { scope: "col" }, "Changes"),
      ),
    ),
    body,
  );
  let rows = [];
  function ondata(texts, restarted) {
    const added = texts
      .slice(-maxRows)
      .reverse()
      .map((text) => row(JSON.parse(text)));
    const kept = restarted ? [] : rows;
    rows = [...added, ...kept].slice(0, maxRows);
    arrange(body, rows);
    table.hidden = rows.length === 0;
    patch(
      note,
      rows.length === 0 && empty("No recent transactions", "Each write that changes something appears here."),
    );
  }
  const live = liveButton(signal, {
    params: { recent: maxRows },
    ondata,
    onerror: (error) => patch(note, failure(error)),
  });

  return {
    element: el(
      "div.page.stack",
      {},
      el(
        "header.page-head",
        {},
        el("div", {}, el("h1", {}, "Transactions"), el("p.hint", {}, `The latest ${maxRows}, newest first.`)),
        el("div.actions", {}, live),
      ),
      el("section.card", {}, note, table),
    ),
  };
}
