// Transitions a second, from the counts that successive polls saw.

const WINDOW_MS = 10_000;
const SHORTEST_MS = 500;

/** Returns a function that takes the newest count and gives the rate, or null until it can tell. */
export function rateMeter() {
  let samples = [];
  return (transitions) => {
    const now = performance.now();
    if (transitions < samples.at(-1)?.transitions) samples = []; // It was rolled back.
    while (samples.length > 1 && now - samples[0].time > WINDOW_MS) samples.shift();
    samples.push({ time: now, transitions });
    const elapsed = now - samples[0].time;
    return elapsed < SHORTEST_MS ? null : (1000 * (transitions - samples[0].transitions)) / elapsed;
  };
}
