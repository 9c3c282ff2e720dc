// Counts over time. A drag zooms, and so do the arrow keys with Shift and Enter.

import { el, patch } from "./dom.js";
import { counted, number } from "./format.js";
import { floorTo } from "./scale.js";

const help = "Drag to zoom, or use the arrow keys, Shift and Enter.";

/** onzoom is given the start and the end of the chosen buckets. */
export function histogram(onzoom) {
  let data = null;
  let counts = [];
  // The selection runs from the anchor to the cursor, which are indexes of buckets.
  let anchor = null;
  let cursor = null;
  let dragging = false;
  let postponed = null; // data to draw once the selection ends
  const bars = el("div.bars");
  const band = el("div.band", { hidden: true });
  const levels = el("div.levels", { "aria-hidden": "true" });
  const ticks = el("div.ticks", { "aria-hidden": "true" });
  const readout = el("span", { "aria-live": "polite" });
  const barWidth = el("span");
  const plot = el("div.plot", { tabindex: "0", role: "application", "aria-label": `Histogram. ${help}` }, bars, band);

  const clamp = (index) => Math.min(Math.max(index, 0), counts.length - 1);
  const startOf = (index) => data.first + BigInt(index) * data.width;
  const chosen = () => [Math.min(anchor, cursor), Math.max(anchor, cursor) + 1];
  const percent = (part, whole) => `${(100 * Number(part)) / Number(whole)}%`;

  function indexAt(event) {
    const box = plot.getBoundingClientRect();
    return clamp(Math.floor(((event.clientX - box.left) / box.width) * counts.length));
  }

  function select(from, to) {
    anchor = from;
    cursor = to;
    band.hidden = cursor === null;
    let text = help;
    if (cursor !== null) {
      const [low, high] = chosen();
      band.style.left = percent(low, counts.length);
      band.style.width = percent(high - low, counts.length);
      const total = counts.slice(low, high).reduce((sum, count) => sum + count, 0);
      text = `${counted(total, "entry", "entries")} from ${data.scale.range(startOf(low), startOf(high))}`;
    }
    if (readout.textContent !== text) readout.textContent = text;
  }

  function finish(zooming) {
    if (zooming && cursor !== null) onzoom(...chosen().map(startOf));
    dragging = false;
    select(null, null);
    if (postponed) draw(postponed);
  }

  plot.addEventListener("pointerdown", (event) => {
    if (event.button !== 0) return;
    plot.setPointerCapture(event.pointerId);
    dragging = true;
    select(indexAt(event), indexAt(event));
  });
  plot.addEventListener("pointermove", (event) => select(dragging ? anchor : indexAt(event), indexAt(event)));
  plot.addEventListener("pointerup", () => finish(dragging));
  for (const type of ["pointercancel", "pointerleave", "blur"]) {
    plot.addEventListener(type, () => finish(false));
  }
  plot.addEventListener("keydown", (event) => {
    const last = counts.length - 1;
    const targets = { ArrowLeft: (cursor ?? last + 1) - 1, ArrowRight: (cursor ?? -1) + 1, Home: 0, End: last };
    const target = targets[event.key];
    if (target !== undefined) select(event.shiftKey && anchor !== null ? anchor : clamp(target), clamp(target));
    else if (event.key === "Enter" || event.key === "Escape") finish(event.key === "Enter");
    else return;
    event.preventDefault();
  });

  function drawTicks() {
    const { first, scale } = data;
    const span = startOf(counts.length) - first;
    const labelPixels = scale.asTime ? 64 : 8 * scale.label(first + span).length + 24;
    const labels = Math.min(Math.max(Math.floor(plot.clientWidth / labelPixels), 1), 10);
    const step = scale.step(span, labels);
    ticks.replaceChildren();
    for (let ts = floorTo(first + step - 1n, step); ts < first + span; ts += step) {
      const tick = el("span", {}, scale.tick(ts, step));
      tick.style.left = percent(ts - first, span);
      ticks.append(tick);
      // A label that would stick out is left out.
      const pastRight = tick.offsetLeft + tick.offsetWidth / 2 > ticks.clientWidth + 12;
      const pastLeft = tick.offsetLeft < tick.offsetWidth / 2 - 40;
      if (pastRight || pastLeft) tick.remove();
    }
  }

  function draw(next) {
    // The bars hold still under a selection.
    if (dragging || anchor !== cursor) {
      postponed = next;
      return;
    }
    postponed = null;
    data = next;
    const { first, end, width, buckets, scale } = data;
    counts = Array(Number((end - first + width - 1n) / width)).fill(0);
    for (const { start, count } of buckets) {
      const index = Number((BigInt(start) - first) / width);
      counts[clamp(index)] += count;
    }
    const peak = Math.max(...counts, 2);
    const power = 10 ** Math.floor(Math.log10(peak));
    const top = [1, 1.2, 1.6, 2, 2.4, 3, 4, 5, 6, 8, 10]
      .map((factor) => factor * power)
      .find((level) => level >= peak && level % 2 === 0);
    const barElements = counts.map((count) => {
      const bar = el("div");
      bar.style.height = count > 0 ? `max(2px, ${percent(count, top)})` : "0";
      return bar;
    });
    bars.replaceChildren(...barElements);
    patch(levels, ...[top, top / 2, 0].map((level) => el("span", {}, number(level))));
    barWidth.textContent = `${scale.length(width)} per bar`;
    drawTicks();
    if (cursor === null) select(null, null);
    else select(clamp(cursor), clamp(cursor));
  }

  return { element: el("div.histogram", {}, levels, plot, ticks, el("p.readout", {}, readout, barWidth)), draw };
}
