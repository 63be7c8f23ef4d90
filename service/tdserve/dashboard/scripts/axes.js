// Ranges and ticks for a logarithmic axis. Positions are exponents of ten, so that a diverging
// session's 1e300 is as easy to draw as 0.1.

const STEPS = [1, 2, 5].map(Math.log10);
const NARROWEST = 0.6;

/** The nearest 1, 2 or 5 beyond each end, and wide enough that noise does not look like news. */
export function logRange(least, most) {
  const padding = Math.max((NARROWEST - (most - least)) / 2, (most - least) / 50);
  const [low, high] = [least - padding, most + padding];
  return [steps(low - 1, low).at(-1), steps(high, high + 1)[0]];
}

/** At most about `room` ticks: 1, 2 and 5 where they fit, or else evenly spaced powers of ten. */
export function logTicks(low, high, room) {
  const fine = steps(low, high);
  if (fine.length <= room || high - low < 2) return fine;
  const stride = [1, 2, 3, 5, 10, 20, 50, 100].find((n) => (high - low) / n <= room) ?? 200;
  return fine.filter((tick) => tick % stride === 0);
}

function steps(low, high) {
  const ticks = [];
  for (let decade = Math.floor(low); decade <= high; decade++) {
    ticks.push(...STEPS.map((step) => decade + step));
  }
  return ticks.filter((tick) => tick >= low - 1e-9 && tick <= high + 1e-9);
}
