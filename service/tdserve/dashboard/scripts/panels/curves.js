// A session's two learning curves.

import { logChart } from "../chart.js";
import { h } from "../dom.js";
import { MEASURES, pointsOf, samplingCurve } from "../progress.js";
import { card } from "../widgets.js";

const NO_DATA = "The curve starts with the first transition.";

export function curvesPanel(signal) {
  const { distance, error } = MEASURES;
  const [left, right] = [distance, error].map((m) => logChart(m.title, m.format, signal));

  function show(config, history) {
    const curve = (label, colour, measure) => ({ label, colour, points: pointsOf(history, measure) });
    left.draw(
      config.statistics ? [curve("Distance", "series-1", distance), samplingCurve(history)] : [],
      config.statistics
        ? history.length ? "There is too little data yet to measure this." : NO_DATA
        : "This takes statistics, which the session does not keep.",
    );
    right.draw(
      [curve("Root mean square", "series-2", error)],
      history.length ? "Every TD error so far has been 0." : NO_DATA,
    );
  }

  const element = h(
    "div.pair",
    card(distance.title, h("p.hint", "Converged once inside the shaded band"), left.element),
    card(error.title, h("p.hint", "Levels off at the noise, not at 0"), right.element),
  );
  return { element, show };
}
