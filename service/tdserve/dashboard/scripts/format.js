// Numbers and times as text. A missing number is a dash.

/** As a share of the numbers around it, what is smaller than this is rounding error. */
export const NEGLIGIBLE = 1e-9;

const NONE = "–";
const AGES = [
  ["d", 86_400],
  ["h", 3600],
  ["min", 60],
  ["s", 1],
];

const style = (options) => new Intl.NumberFormat("en", options).format;
const whole = style({ maximumFractionDigits: 0 });
const short = style({ notation: "compact", maximumSignificantDigits: 3 });
const typeset = (text) => text.replace("e+", "e").replaceAll("-", "−");

export function count(value) {
  return value == null ? NONE : whole(value);
}

export function counted(value, noun) {
  return `${count(value)} ${noun}${value === 1 ? "" : "s"}`;
}

export function compact(value) {
  return short(value).replace("K", "k");
}

/** To `digits` significant digits, with an exponent only where the zeros would be hard to count. */
export function number(value, digits = 3) {
  if (value == null) return NONE;
  const size = Math.abs(value);
  if (size === 0) return "0";
  if (size >= 1e7 || size < 1e-4) return typeset(value.toExponential(Math.min(digits, 3) - 1));
  const rounded = Math.abs(value.toPrecision(digits));
  return typeset(rounded >= 10 ** Math.min(digits, 3) ? whole(value) : value.toPrecision(digits));
}

export function percent(share, digits = 3) {
  return share == null ? NONE : `${number(Math.min(100 * share, Number.MAX_VALUE), digits)}%`;
}

/** One format for a column of numbers up to `largest`, so that their points line up. */
function aligned(largest) {
  if (!(largest >= 0.01 && largest < 1e7)) return (value) => number(value, 4);
  const places = Math.max(0, 3 - Math.floor(Math.log10(largest)));
  const fixed = style({
    minimumFractionDigits: places,
    maximumFractionDigits: places,
    signDisplay: "negative",
  });
  return (value) => (value == null ? NONE : typeset(fixed(value)));
}

/**
 * The format for an estimate among numbers up to `largest`. It has more digits than theirs where
 * those would round its interval to about a point, which looks like certainty, or its value to 0.
 */
export function estimateFormat({ value, lower, upper }, largest) {
  const usual = aligned(largest);
  function digitsFor(from, to) {
    const [width, size] = [Math.abs(to - from), Math.max(Math.abs(from), Math.abs(to))];
    const resolved = new Set([from, from / 2 + to / 2, to].map(usual)).size === 3;
    if (resolved || width <= NEGLIGIBLE * largest) return 0;
    return 2 + Math.ceil(Math.log10(Math.max(size / width, 1)));
  }
  const digits = Math.max(digitsFor(0, value ?? 0), digitsFor(lower ?? 0, upper ?? 0));
  if (!digits) return usual;
  return (amount) => (amount == null ? NONE : typeset(amount.toPrecision(digits)));
}

export function rate(perSecond) {
  if (perSecond == null) return NONE;
  return perSecond === 0 ? "idle" : `${compact(perSecond)}/s`;
}

export function bytes(size) {
  const power = Math.floor(Math.log10(size) / 3);
  return `${short(size / 1000 ** power)} ${["B", "kB", "MB", "GB"][power]}`;
}

export function ago(timestamp) {
  const seconds = (Date.now() - Date.parse(timestamp)) / 1000;
  if (seconds < 5) return "just now";
  const [unit, length] = AGES.find(([, length]) => seconds >= length);
  return `${Math.floor(seconds / length)} ${unit} ago`;
}

export function moment(timestamp) {
  return new Date(timestamp).toLocaleString(undefined, {
    dateStyle: "medium",
    timeStyle: "medium",
  });
}
