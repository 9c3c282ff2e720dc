// Background work, which ends with the AbortSignal of the view that started it.

export const sleep = (millis) => new Promise((resolve) => setTimeout(resolve, millis));

/** A controller that also aborts with its parent. */
export function childController(parent) {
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
    const run = childController(parent);
    current = run;
    const started = performance.now();
    wanted = false;
    await load(run.signal);
    const took = performance.now() - started;
    await sleep(Math.min(Math.max(400, 3 * took), 5000));
    run.abort();
    if (current !== run) return;
    current = null;
    if (wanted) now();
  }
  function soon() {
    if (current) wanted = true;
    else now();
  }
  return { now, soon };
}
