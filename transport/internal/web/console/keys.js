// The searchable list of keys.

import { get } from "./api.js";
import { encoded, keyText } from "./bytes.js";
import { button, el, patch } from "./dom.js";
import { monitor } from "./monitor.js";
import { logLink } from "./route.js";
import { empty, failure, loading } from "./states.js";
import { refresher } from "./tasks.js";

const pageKeys = 200;
const refreshMillis = 5000;

export function keyList(signal) {
  let keys = [];
  let selected;
  let starts = []; // the last key of each page before the one shown
  const { now, soon } = refresher(signal, load);
  const turn = (to) => {
    starts = to;
    now();
  };
  const search = el("input", {
    type: "search",
    placeholder: "Search keys by prefix",
    "aria-label": "Search keys by prefix",
    spellcheck: "false",
    oninput: () => turn([]),
  });
  const list = el("ul");
  const note = el("div", {}, loading());
  const previous = button("Previous", () => turn(starts.slice(0, -1)));
  const next = button("Next", () => turn([...starts, keys.at(-1)]));
  const pager = el("div.pager", { hidden: true }, previous, next);

  function item(key) {
    const attributes = { href: logLink(key), title: keyText(key), "aria-current": key === selected && "true" };
    return el("li", {}, el("a", attributes, keyText(key)));
  }

  function draw() {
    patch(list, ...keys.map(item));
  }

  async function load(signal) {
    try {
      const prefix = encodeURIComponent(search.value.toWellFormed());
      const reply = await get(
        "keys",
        { prefix, after: starts.at(-1), limit: pageKeys + 1, stale: monitor.stale },
        signal,
      );
      keys = reply.keys.slice(0, pageKeys).map((listed) => encoded(listed, "key"));
      previous.disabled = starts.length === 0;
      next.disabled = reply.keys.length <= pageKeys;
      pager.hidden = previous.disabled && next.disabled;
      const hint = ["The first write creates one:", el("code", {}, "tidelog add chat hello")];
      if (keys.length > 0) patch(note);
      else if (prefix) patch(note, empty("No such keys", "No key starts with that."));
      else patch(note, empty("No logs yet", ...hint));
    } catch (error) {
      if (signal.aborted) return;
      keys = [];
      patch(note, failure(error, now));
    }
    draw();
  }

  function onkeydown(event) {
    const stops = [search, ...list.querySelectorAll("a")];
    const step = { ArrowDown: 1, ArrowUp: -1 }[event.key];
    if (event.key === "Enter" && event.target === search) stops[1]?.click();
    if (!step) return;
    event.preventDefault();
    stops[stops.indexOf(event.target) + step]?.focus();
  }

  addEventListener(
    "keydown",
    (event) => {
      if (event.key !== "/" || event.target === search) return;
      event.preventDefault();
      search.focus();
    },
    { signal },
  );
  const timer = setInterval(() => {
    if (!document.hidden) soon();
  }, refreshMillis);
  signal.addEventListener("abort", () => clearInterval(timer));
  monitor.whenAvailabilityChanges(signal, now);
  now();

  return {
    element: el("aside.keys", { "aria-label": "Keys", onkeydown }, search, el("div.key-scroll", {}, list, note), pager),
    select(key) {
      selected = key;
      draw();
    },
  };
}
