// Bars for a column of numbers, all on one scale that includes zero.

import { h } from "../dom.js";

export function barScale(numbers) {
  const known = numbers.filter((value) => value !== null);
  const largest = Math.max(0, ...known.map(Math.abs));
  // Dividing first keeps the span finite when a diverging session nears the largest float.
  const shares = known.map((value) => value / (largest || 1));
  const [low, high] = [Math.min(0, ...shares), Math.max(0, ...shares)];
  const place = (value) => (100 * (value / (largest || 1) - low)) / (high - low || 1);
  const at = (value) => `${place(value)}%`;
  const upright = (selector, value, y1, y2) =>
    h(selector, { x1: at(value), x2: at(value), y1, y2 });

  function bar(value, lower = null, upper = null) {
    const width = `${Math.abs(place(value) - place(0))}%`;
    return h(
      "svg.bar",
      { "aria-hidden": "true", class: value < 0 && "negative" },
      h("rect", { x: at(Math.min(value, 0)), width, y: 3, height: 12, rx: 2 }),
      upright("line.zero", 0, 0, 18),
      lower !== null &&
        upper !== null && [
          h("line.interval", { x1: at(lower), x2: at(upper), y1: 9, y2: 9 }),
          [lower, upper].map((end) => upright("line.interval", end, 5, 13)),
        ],
    );
  }

  return { bar, largest };
}
