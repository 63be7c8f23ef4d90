// A session's learning curves.

import { curveChart } from "../chart.js";
import { h } from "../dom.js";
import { MEASURES, pointsOf, samplingCurve } from "../progress.js";
import { card } from "../widgets.js";

export function curvesPanel(signal) {
  function curveCard(measure, label, colour, hint) {
    const chart = curveChart(measure, signal);
    const element = card(measure.title, h("p.hint", hint), chart.element);
    function draw(history, ...others) {
      const curve = { label, colour, points: pointsOf(history, measure) };
      const blank = curve.points.length
        ? "It has been 0 throughout."
        : "There is too little data yet.";
      if (!element.hidden) chart.draw([curve, ...others], blank);
    }
    return { element, draw };
  }

  const distance = curveCard(
    MEASURES.distance,
    "Distance",
    "series-1",
    "Converged once inside the shaded band",
  );
  const norm = curveCard(
    MEASURES.norm,
    "Norm",
    "series-1",
    "Measuring the distance takes statistics",
  );
  const error = curveCard(
    MEASURES.error,
    "Root mean square",
    "series-2",
    "Levels off at the noise, not at 0",
  );
  const value = curveCard(
    MEASURES.value,
    "Mean",
    "series-3",
    "Over the observations so far. A late step or slope suggests drift",
  );
  value.element.classList.add("wide");
  norm.element.hidden = true;

  function show({ statistics }, history) {
    distance.element.hidden = !statistics;
    norm.element.hidden = statistics;
    distance.draw(history, samplingCurve(history));
    norm.draw(history);
    error.draw(history);
    value.draw(history);
  }

  const cards = [value, distance, norm, error].map(({ element }) => element);
  return { element: h("div.pair", cards), show };
}
