// Background work, which ends with the AbortSignal of the view that started it.

export const sleep = (millis) => new Promise((resolve) => setTimeout(resolve, millis));

/** A controller that also aborts with its parent. */
export function within(parent) {
  const child = new AbortController();
  parent.addEventListener("abort", () => child.abort(), { signal: child.signal });
  return child;
}

/**
 * Returns two ways to run load(signal). now() abandons a run in progress. soon() runs
 * once more after it, and rests in proportion to its cost, so a busy log cannot
 * turn the console into a load on the cluster.
 */
export function refresher(parent, load) {
  let current = null;
  let wanted = false;
  async function now() {
    if (parent.aborted) return;
    current?.abort();
    const run = (current = within(parent));
    const started = performance.now();
    wanted = false;
    await load(run.signal);
    await sleep(Math.min(Math.max(400, 3 * (performance.now() - started)), 5000));
    run.abort();
    if (current !== run) return;
    current = null;
    if (wanted) now();
  }
  return { now, soon: () => (current ? (wanted = true) : now()) };
}
