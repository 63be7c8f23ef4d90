// Repeat a task while its view is on screen, and say so when the server stops answering.

import { patch } from "./dom.js";
import { notice } from "./widgets.js";

// Resting this many times as long as a round took keeps a costly session from loading the server.
const REST_RATIO = 4;
const LONGEST_REST_MS = 30_000;
const RETRY_MS = 1000;

const failures = new Map();

/** Runs `task` until `signal` aborts, never two at once. Returns a function that runs it now. */
export function poll(signal, everyMs, task) {
  let timer;
  let running = false;
  let wanted = false;

  async function run() {
    clearTimeout(timer);
    wanted = running;
    if (running || signal.aborted || document.hidden) return;
    running = true;
    const started = performance.now();
    let rest = everyMs;
    try {
      await task();
      failures.delete(run);
      rest = Math.max(rest, Math.min(REST_RATIO * (performance.now() - started), LONGEST_REST_MS));
    } catch (error) {
      if (!signal.aborted) failures.set(run, error);
      rest = RETRY_MS;
    }
    running = false;
    if (signal.aborted) return;
    showConnection();
    timer = setTimeout(run, wanted ? 0 : rest);
  }

  document.addEventListener("visibilitychange", run, { signal });
  document.addEventListener("unlocked", run, { signal }); // Waiting for a key earns no rest.
  signal.addEventListener("abort", () => failures.delete(run));
  queueMicrotask(run);
  return run;
}

/** Runs `task` only when asked to, `now` or `soon`, and again after a failure. */
export function onDemand(signal, task) {
  let due = false;
  const run = poll(signal, 500, async () => {
    if (!due) return;
    due = false;
    await task().catch((error) => {
      due = true;
      throw error;
    });
  });
  const soon = () => (due = true);
  return { soon, now: () => soon() && run() };
}

function showConnection() {
  const [error] = failures.values();
  const badge = document.getElementById("connection");
  badge.hidden = false;
  badge.className = `badge ${error ? "bad" : "neutral"}`;
  patch(badge, error ? "Offline" : "Live");
  document.body.classList.toggle("stale", Boolean(error));
  patch(
    document.getElementById("outage"),
    error && notice("bad", error.message, "What you see may be out of date. Trying again…"),
  );
}
