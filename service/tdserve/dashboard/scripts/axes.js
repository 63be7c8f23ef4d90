// The scales of an axis. Each can `place` a value, or gives null; finds a `range` and `ticks` among
// such positions; and gives a tick's `label`, as a value and the digits that it needs.

const STEPS = [1, 2, 5].map(Math.log10);
const NARROWEST = 0.6;
const NARROWEST_SHARE = 0.05;
const LARGEST = 1e300; // A linear range must leave room for its own width.

/** Positions are exponents of ten, so that a diverging session's 1e300 is as easy to draw as 0.1. */
export const LOG = {
  place: (value) => (value > 0 ? Math.log10(value) : null),
  range: logRange,
  ticks: logTicks,
  label: (exponent) => [Number(Math.min(10 ** exponent, 1e308).toPrecision(1)), 1],
};

export const LINEAR = {
  place: (value) => (value == null ? null : Math.max(-LARGEST, Math.min(value, LARGEST))),
  range: linearRange,
  ticks: linearTicks,
  label: (tick, [first, second]) => [tick, tick ? decade(tick) - decade(second - first) + 1 : 1],
};

/** The nearest 1, 2 or 5 beyond each end, and wide enough that noise does not look like news. */
function logRange(least, most) {
  const padding = Math.max((NARROWEST - (most - least)) / 2, (most - least) / 50);
  const [low, high] = [least - padding, most + padding];
  return [steps(low - 1, low).at(-1), steps(high, high + 1)[0]];
}

/** At most about `room` ticks: 1, 2 and 5 where they fit, or else evenly spaced powers of ten. */
function logTicks(low, high, room) {
  const fine = steps(low, high);
  if (fine.length <= room || high - low < 2) return fine;
  const stride = [1, 2, 3, 5, 10, 20, 50, 100].find((n) => (high - low) / n <= room) ?? 200;
  return fine.filter((tick) => tick % stride === 0);
}

function steps(low, high) {
  const ticks = [];
  for (let power = Math.floor(low); power <= high; power++) {
    ticks.push(...STEPS.map((step) => power + step));
  }
  return ticks.filter((tick) => tick >= low - 1e-9 && tick <= high + 1e-9);
}

/** Padded, and wide enough beside the values' size that noise does not look like news. */
function linearRange(least, most) {
  const size = Math.max(-least, most);
  const narrowest = size > 1 / LARGEST ? NARROWEST_SHARE * size : 2;
  const padding = Math.max((narrowest - (most - least)) / 2, (most - least) / 12);
  return [least - padding, most + padding];
}

/** The multiples of a round step: from 2 to about `room` of them. */
function linearTicks(low, high, room) {
  const finest = (high - low) / Math.max(room, 5);
  const step = [1, 2, 5, 10].map((n) => n * 10 ** decade(finest)).find((n) => n >= finest);
  const first = Math.ceil(low / step);
  return Array.from({ length: Math.floor(high / step) - first + 1 }, (_, i) => (first + i) * step);
}

/** The exponent of a number's first digit, with an allowance for rounding. */
function decade(value) {
  return Math.floor(Math.log10(Math.abs(value)) + 1e-9);
}
