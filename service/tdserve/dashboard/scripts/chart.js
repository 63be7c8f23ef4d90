// Curves against the logarithm of the count of transitions, with a legend that reads them.

import uPlot from "../vendor/uplot/uPlot.esm.js";
import { LOG } from "./axes.js";
import { h, patch } from "./dom.js";
import { compact, counted } from "./format.js";

const FONT = "12px Inter, system-ui, sans-serif"; // uPlot scales only whole pixel sizes.
const KEY_MOVES = { ArrowLeft: -1, ArrowRight: 1, Home: -Infinity, End: Infinity };

const colour = (name) => getComputedStyle(document.body).getPropertyValue(`--${name}`);

/**
 * `format(value, digits)` writes a y value, and `scale` places it. `draw` takes curves as `{label,
 * colour, dashed, shaded, points}`: `colour` names a CSS variable, a point is `[transitions, y]`.
 */
export function curveChart({ title, format, scale = LOG }, signal) {
  const frame = h("div.plot", { tabindex: 0, role: "img", "aria-label": title, onkeydown: step });
  const blank = h("p.blank");
  const legend = h("figcaption.legend");
  let curves = [];
  let counts = [];
  let plot;

  function draw(next, whenBlank) {
    const looks = (list) => list.map((curve) => curve.label + curve.colour).join();
    if (looks(next) !== looks(curves)) discard();
    curves = next;
    counts = [...new Set(curves.flatMap(({ points }) => points.map(([n]) => n)))];
    counts.sort((a, b) => a - b);
    const columns = curves.map(({ points }) => {
      const values = new Map(points);
      return counts.map((n) => scale.place(values.get(n)));
    });
    const drawable = columns.some((column) => column.some((y) => y !== null));
    blank.hidden = drawable;
    frame.hidden = !drawable;
    patch(blank, whenBlank);
    const data = [counts.map(LOG.place), ...columns];
    if (!drawable) discard();
    else if (plot) plot.setData(data);
    else
      plot = new uPlot({ ...size(), ...options(curves, format, scale, showLegend) }, data, frame);
    showLegend();
  }

  /** Each curve's last value up to the cursor, or its latest. */
  function showLegend() {
    const at = counts[plot?.cursor.idx ?? counts.length - 1];
    const entries = curves.map((curve) => {
      const value = curve.points.findLast(([n]) => n <= at)?.[1];
      return h("span", swatch(curve), curve.label, h("b", format(value)));
    });
    patch(legend, at && [entries, h("span.at", `at ${counted(at, "transition")}`)]);
  }

  function step(event) {
    if (!plot || !(event.key in KEY_MOVES)) return;
    event.preventDefault();
    const last = counts.length - 1;
    const index = Math.max(0, Math.min((plot.cursor.idx ?? last) + KEY_MOVES[event.key], last));
    plot.setCursor({ left: plot.valToPos(plot.data[0][index], "x"), top: 0 });
  }

  function discard() {
    plot?.destroy();
    plot = null;
  }

  const size = () => ({ width: frame.clientWidth, height: frame.clientHeight });
  const repaint = () => plot?.redraw(false, true);
  const resizing = new ResizeObserver(() => frame.clientWidth && plot?.setSize(size()));
  resizing.observe(frame);
  frame.onblur = () => plot?.setCursor({ left: -10, top: -10 });
  matchMedia("(prefers-color-scheme: dark)").addEventListener("change", repaint, { signal });
  document.fonts.addEventListener("loadingdone", repaint, { signal });
  signal.addEventListener("abort", () => {
    resizing.disconnect();
    discard();
  });
  return { element: h("figure.chart", frame, blank, legend), draw };
}

export function swatch({ colour, dashed }) {
  return h(`i.swatch.${colour}`, { class: dashed && "dashed" });
}

function options(curves, format, scale, onCursor) {
  const axis = ({ ticks, label }, write, room, rest) => ({
    font: FONT,
    stroke: () => colour("muted"),
    grid: { stroke: () => colour("grid"), width: 1 },
    ticks: { show: false },
    splits: (plot, _, low, high) => ticks(low, high, room(plot)),
    values: (_, splits) => splits.map((tick) => write(...label(tick, splits))),
    ...rest,
  });
  return {
    padding: [8, 14, 0, 0],
    legend: { show: false },
    cursor: { y: false, drag: { x: false, y: false }, points: { size: 7 } },
    hooks: { setCursor: [onCursor] },
    scales: {
      x: { time: false, range: ({ data: [x] }) => [x[0], Math.max(x.at(-1), x[0] + 1)] },
      y: { range: (_, least, most) => scale.range(least ?? 0, most ?? 0) },
    },
    axes: [
      axis(LOG, compact, (plot) => plot.width / 56, { size: 26 }),
      axis(scale, format, (plot) => plot.height / 34, { size: 66, gap: 8 }),
    ],
    series: [{}, ...curves.map(series)],
  };
}

function series(curve) {
  const stroke = () => colour(curve.colour);
  const isLone = (plot, index) => plot.data[index].filter((y) => y !== null).length === 1;
  return {
    stroke,
    width: curve.dashed ? 1.5 : 2,
    dash: curve.dashed ? [5, 4].map((length) => length * devicePixelRatio) : [],
    fill: curve.shaded ? () => `${stroke()}17` : null,
    fillTo: (plot) => plot.scales.y.min,
    spanGaps: true, // Measures that take a solve exist at only some points.
    pxAlign: false,
    points: { show: isLone, size: 6, fill: stroke },
  };
}
