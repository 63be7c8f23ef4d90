// A session's learning curves.

import { logChart } from "../chart.js";
import { h } from "../dom.js";
import { MEASURES, pointsOf, samplingCurve } from "../progress.js";
import { card } from "../widgets.js";

export function curvesPanel(signal) {
  function curveCard(measure, label, colour, hint) {
    const chart = logChart(measure.title, measure.format, signal);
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
  norm.element.hidden = true;

  function show({ statistics }, history) {
    distance.element.hidden = !statistics;
    norm.element.hidden = statistics;
    distance.draw(history, samplingCurve(history));
    norm.draw(history);
    error.draw(history);
  }

  return { element: h("div.pair", distance.element, norm.element, error.element), show };
}
