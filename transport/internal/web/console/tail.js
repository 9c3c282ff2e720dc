// The history as it happens. EventSource cannot send a token, so this reads the stream itself.

import { Refusal, request } from "./api.js";
import { monitor } from "./monitor.js";
import { childController, sleep } from "./tasks.js";

/** A cluster can commit faster than a page reads. A tail that is this far behind skips ahead. */
const maxBacklog = 2000;

/** Yields the events that have arrived together, each as its fields by name. */
async function* eventBatches(response) {
  const reader = response.body.pipeThrough(new TextDecoderStream()).getReader();
  let partial = "";
  let event = {};
  while (true) {
    const chunk = await reader.read();
    if (chunk.done) return;
    const lines = chunk.value.split("\n");
    lines[0] = partial + lines[0];
    partial = lines.pop();
    const batch = [];
    for (const line of lines) {
      if (line === "") {
        batch.push(event);
        event = {};
      } else {
        const colon = line.indexOf(":");
        event[line.slice(0, colon)] = line.slice(colon + ": ".length);
      }
    }
    if (batch.length > 0) yield batch;
  }
}

/**
 * Follows the history until the signal aborts, and resumes after every failure. It starts `recent`
 * transactions back. ondata gets the transactions as JSON texts, none if the stream has only shown
 * that it is alive, and whether they follow a start or a skip and not the previous call.
 */
export async function follow({ recent = 0, ...filter }, signal, ondata, onerror) {
  let after;
  let restarted = true;
  let triedOldest = false;
  const latest = () => monitor.status?.last_t ?? 0;
  const behind = () => latest() - after > maxBacklog;
  while (!signal.aborted) {
    // A browser opens few connections to one host, so a hidden tab gives its own up.
    const attempt = childController(signal);
    document.addEventListener("visibilitychange", () => attempt.abort(), { signal: attempt.signal });
    try {
      if (document.hidden) continue;
      if (after === undefined || behind()) {
        after = Math.max(latest() - recent, 0);
        restarted = true;
      }
      const response = await request("tail", { ...filter, after }, { signal: attempt.signal });
      for await (const batch of eventBatches(response)) {
        let refusal = null;
        if (batch.at(-1).event === "refusal") refusal = batch.pop();
        after = batch.at(-1)?.id ?? after;
        const texts = batch.filter((event) => event.data).map((event) => event.data);
        ondata(texts, restarted);
        restarted = false;
        if (refusal) throw new Refusal(JSON.parse(refusal.data).error);
        if (behind()) break;
      }
    } catch (error) {
      if (error.code === "TRUNCATED") {
        // If the oldest transaction was too far back, the start lies in a gap that a restore has left.
        if (triedOldest) recent = 0;
        after = triedOldest ? undefined : "-";
        triedOldest = !triedOldest;
      } else if (!attempt.signal.aborted) {
        onerror(error);
      }
    } finally {
      attempt.abort();
      await sleep(1000);
    }
  }
}
