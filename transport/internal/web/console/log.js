// One log: its facts, its histogram and a page of its entries.
//
// The live tail only says when to look again. Asking the server, and not merging events
// here, keeps the view right through late entries, deletes, cutoffs and expiry.

import { get, post } from "./api.js";
import { keyText } from "./bytes.js";
import { arrange, button, el, patch } from "./dom.js";
import { entryTable } from "./entries.js";
import { counted, duration, number } from "./format.js";
import { histogram } from "./histogram.js";
import { liveButton } from "./live.js";
import { monitor } from "./monitor.js";
import { logLink } from "./route.js";
import { Scale, floorTo, maxBigInt, minBigInt } from "./scale.js";
import { empty, failure, loading } from "./states.js";
import { refresher } from "./tasks.js";

function facts(log) {
  return [
    counted(log.size, "entry", "entries"),
    `unit ${log.unit}`,
    log.signed && "signed",
    log.duplicates && "keeps duplicates",
    log.ttl && `TTL ${duration(log.ttl)}`,
    log.retain && `retains ${duration(log.retain)}`,
    log.maxlen && `at most ${number(log.maxlen)}`,
    log.maxahead && `at most ${duration(log.maxahead)} ahead`,
    `version ${log.version}`,
  ]
    .filter(Boolean)
    .map((fact) => el("li", {}, fact));
}

export function logView(key, signal) {
  // The range is undefined at an open end. asTime is undefined until the user chooses.
  let from;
  let to;
  let asTime;
  let log;
  let scale;
  const { now, soon } = refresher(signal, load);
  const entries = entryTable(now);
  const chart = histogram(zoom);

  const title = el("h1", { tabindex: "-1" }, keyText(key));
  const factList = el("ul.facts");
  const live = liveButton(signal, { params: { key }, ondata: soon });
  const toggleRaw = () => {
    asTime = !scale?.asTime;
    now();
  };
  const raw = button("Raw timestamps", toggleRaw, { "aria-pressed": "false" });
  const span = el("p.span");
  const zoomOut = button("Zoom out", () => {
    const [start, end] = extent();
    zoom(start - (end - start), end + (end - start));
  });
  const showAll = button("Show all", () => {
    location.hash = logLink(key);
  });
  const chartCard = el(
    "section.card",
    { "aria-label": "Entries over time" },
    el("div.card-head", {}, span, el("div.actions.zooming", {}, zoomOut, showAll)),
    chart.element,
  );
  const body = el("div.stack", {}, loading());

  function extent() {
    const start = BigInt(from ?? log.min);
    const end = BigInt(to ?? BigInt(log.max) + 1n);
    return [start, maxBigInt(end, start + 1n)];
  }

  /** An end beyond the entries is left open, so that it follows new ones. */
  function zoom(start, end) {
    const inside = (ts) => (ts > BigInt(log.min) && ts <= BigInt(log.max) ? ts : undefined);
    const newFrom = inside(minBigInt(start, BigInt(log.max)));
    const newTo = inside(maxBigInt(end, BigInt(log.min) + 1n));
    location.hash = logLink(key, newFrom, newTo);
  }

  async function load(signal) {
    try {
      const range = { key, from, to, stale: monitor.stale };
      const [info, page] = await Promise.all([
        get("log", { key, stale: monitor.stale }, signal),
        post("page", { ...range, ...entries.params() }, { after: entries.cursor() }, signal),
      ]);
      scale = new Scale(info, asTime);
      log = info;
      patch(factList, ...(log.version > 0 ? facts(log) : []));
      raw.ariaPressed = String(!scale.asTime);
      if (log.size === 0) {
        const hint = "Entries appear here as they are written.";
        return patch(
          body,
          el("div.card", {}, empty(log.version > 0 ? "This log is empty" : "There is no such log yet", hint)),
        );
      }
      const [start, end] = extent();
      const maxBars = Math.min(Math.max(Math.floor(body.clientWidth / 9), 24), 160);
      const width = scale.step(end - start, maxBars);
      const { buckets } = await get("buckets", { ...range, width }, signal);
      const total = buckets.reduce((sum, bucket) => sum + bucket.count, 0);
      patch(
        span,
        el("strong", {}, counted(total, "entry", "entries")),
        el("span", {}, scale.range(start, to ? end : end - 1n)),
      );
      const showsAll = from === undefined && to === undefined;
      zoomOut.disabled = showsAll;
      showAll.disabled = showsAll;
      arrange(body, [chartCard, entries.element]);
      chart.draw({ first: floorTo(start, width), end, width, buckets, scale });
      entries.draw(page, scale);
    } catch (error) {
      if (!signal.aborted) patch(body, el("div.card", {}, failure(error, now)));
    }
  }

  monitor.whenAvailabilityChanges(signal, now);
  return {
    element: el(
      "article.stack",
      {},
      el(
        "header.page-head",
        {},
        el("div", {}, el("a.back", { href: "#/logs" }, "‹ All logs"), title, factList),
        el("div.actions", {}, raw, live),
      ),
      body,
    ),
    focus: () => title.focus(),
    showRange(newFrom, newTo) {
      const valid = (ts) => (/^-?\d+$/.test(ts) ? ts : undefined);
      from = valid(newFrom);
      to = valid(newTo);
      document.title = `${keyText(key)} · tidelog`;
      entries.rewind();
      now();
    },
  };
}
