// A session's progress: its diagnostics and its learning curves.

import { number, percent } from "./format.js";

export const MEASURES = {
  distance: { field: "fixed_point_distance", title: "Distance to the fixed point", format: percent },
  sampling: { field: "sampling_error", title: "Sampling error", format: percent },
  error: { field: "td_error_rms", title: "TD error", format: number },
  step: { field: "step_size", title: "Step size", format: number },
};

/** The history ends with the present moment, which keeps the curves moving between its points. */
export async function readProgress(api) {
  const [diagnostics, { points }] = await Promise.all([
    api.get("/diagnostics"),
    api.get("/history"),
  ]);
  const now = { ...diagnostics, td_error_rms: diagnostics.td_error.rms };
  const earlier = points.filter((point) => point.transitions < now.transitions);
  return { diagnostics, history: now.transitions ? [...earlier, now] : [] };
}

export function pointsOf(history, { field }) {
  return history.map((point) => [point.transitions, point[field]]).filter(([, y]) => y !== null);
}

/** The sampling error, drawn as a floor: a curve that is under it has converged. */
export function samplingCurve(history, label = MEASURES.sampling.title) {
  const points = pointsOf(history, MEASURES.sampling);
  return { label, colour: "floor", dashed: true, shaded: true, points };
}
