// The history as it happens. EventSource cannot send a token, so this reads the stream itself.

import { Refusal, request } from "./api.js";
import { sleep, within } from "./tasks.js";

/** Yields the events that have arrived together, each as its fields by name. */
async function* eventBatches(response) {
  const reader = response.body.pipeThrough(new TextDecoderStream()).getReader();
  let [partial, event] = ["", {}];
  for (let chunk; !(chunk = await reader.read()).done; ) {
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
 * Follows the history until the signal aborts, and resumes after every failure. onnews gets
 * the transactions as JSON texts, and none if the stream has only shown that it is alive.
 */
export async function follow({ after, ...filter }, signal, onnews, onerror) {
  while (!signal.aborted) {
    // A browser opens few connections to one host, so a hidden tab gives its own up.
    const attempt = within(signal);
    document.addEventListener("visibilitychange", () => attempt.abort(), { signal: attempt.signal });
    try {
      if (document.hidden) continue;
      for await (const batch of eventBatches(await request("tail", { ...filter, after }, { signal: attempt.signal }))) {
        const refusal = batch.at(-1).event === "refusal" && batch.pop();
        after = batch.at(-1)?.id ?? after;
        onnews(batch.filter((event) => event.data).map((event) => event.data));
        if (refusal) throw new Refusal(JSON.parse(refusal.data).error);
      }
    } catch (error) {
      if (error.code === "TRUNCATED") after = "-";
      else if (!attempt.signal.aborted) onerror(error);
    } finally {
      attempt.abort();
      await sleep(1000);
    }
  }
}
