// Several sessions' curves on the same axes.

import { sessionApi } from "../api.js";
import { curveChart, swatch } from "../chart.js";
import { h, patch } from "../dom.js";
import { count, number, percent } from "../format.js";
import { sessionLink } from "../links.js";
import { MEASURES, pointsOf, samplingCurve } from "../progress.js";
import { statusCell } from "../status.js";
import { watchSession } from "../watch.js";
import { card } from "../widgets.js";
import { algorithm } from "../words.js";

const CHARTS = [
  [MEASURES.distance, "Each session’s distance from the best answer that its own data supports"],
  [MEASURES.value, "Over each session’s observations so far"],
  [MEASURES.error, "Root mean square"],
  [MEASURES.step, "A self-tuned step is relative to the features’ scale"],
];

export function comparisonView(names, signal) {
  const watched = names.map((name) => watchSession(sessionApi(name, signal), signal, list, draw));
  const entries = () =>
    watched.map(({ now }, i) => ({ name: names[i], colour: `series-${i + 1}`, ...now() }));
  const body = h("tbody", entries().map(tableRow));
  const charts = CHARTS.map(([measure, hint]) => {
    const chart = curveChart(measure, signal);
    return { measure, chart, element: card(measure.title, h("p.hint", hint), chart.element) };
  });

  function list() {
    patch(body, entries().map(tableRow));
  }

  function draw() {
    const readable = entries().filter(({ history }) => history);
    for (const { measure, chart } of charts) {
      chart.draw(curves(readable, measure), "None of these sessions has a value to draw.");
    }
  }

  const head = h(
    "tr",
    ["Name", "Status", "Algorithm"].map((title) => h("th", title)),
    ["Transitions", "Distance", "Sampling error", "TD error"].map((title) => h("th.number", title)),
  );
  const [first, second, ...others] = charts.map(({ element }) => element);
  return h(
    "div.stack.comparison",
    h("header.title", h("h1", { tabindex: -1 }, "Comparison")),
    h("div.card.flush", h("table", h("thead", head), body)),
    first,
    second,
    h("div.pair", others),
  );
}

const algorithmOf = ({ session }) => algorithm(session?.config);

function curves(entries, measure) {
  // Where the algorithms tell the sessions apart, they make a better legend than the names.
  const distinct = new Set(entries.map(algorithmOf)).size === entries.length;
  const label = (entry) => (distinct ? algorithmOf(entry) : entry.name);
  const lines = entries.map((entry) => ({
    label: label(entry),
    colour: entry.colour,
    points: pointsOf(entry.history, measure),
  }));
  if (measure !== MEASURES.distance) return lines;
  const floors = entries
    .map((entry) => samplingCurve(entry.history, `Sampling error of ${label(entry)}`))
    .filter(({ points }) => points.length);
  return [...lines, ...floors.slice(0, 1)];
}

function tableRow(entry) {
  const { name, diagnostics } = entry;
  const { transitions, fixed_point_distance, sampling_error, td_error } = diagnostics ?? {};
  const numbers = [
    count(transitions),
    percent(fixed_point_distance),
    percent(sampling_error),
    number(td_error?.rms),
  ];
  return h(
    "tr",
    h("th.name", { scope: "row" }, swatch(entry), h("a", { href: sessionLink(name) }, name)),
    statusCell(name, entry),
    h("td", algorithmOf(entry)),
    numbers.map((text) => h("td.number", text)),
  );
}
