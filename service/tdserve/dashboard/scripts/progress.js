// A session's progress: its diagnostics and its learning curves.

import { keepRefusal, version } from "./api.js";
import { LINEAR } from "./axes.js";
import { number, percent } from "./format.js";

export const MEASURES = {
  distance: {
    field: "fixed_point_distance",
    title: "Distance to the fixed point",
    format: percent,
  },
  sampling: { field: "sampling_error", title: "Sampling error", format: percent },
  error: { field: "td_error_rms", title: "TD error", format: number },
  norm: { field: "theta_norm", title: "Norm of θ", format: number },
  value: { field: "mean_value", title: "Mean value", format: number, scale: LINEAR },
  step: { field: "step_size", title: "Step size", format: number },
};

const NO_SETTINGS = {
  code: "session_damaged",
  message: "Its stored settings are damaged. Restore a snapshot, or delete the session.",
};

// A session that is being written is always a little ahead of its diagnostics.
const CURRENT_MS = 5000;

/** A reading: `{diagnostics}`, or `{refusal}` where the session cannot be read. */
export async function readStatus(api, session) {
  const stamp = { version: version(session), askedAt: Date.now() };
  if (!session.config) return { ...stamp, refusal: NO_SETTINGS };
  const found = api.get("/diagnostics").then((diagnostics) => ({ diagnostics }), keepRefusal);
  return { ...stamp, ...(await found) };
}

/** The reading, `outdated` if the session has changed since and may have warnings that it lacks. */
export function standing(reading, session) {
  const behind = Boolean(session) && version(session) !== reading.version;
  return { ...reading, outdated: behind && Date.now() - reading.askedAt > CURRENT_MS };
}

/** The same with `history`, which ends at the present so that curves move between its points. */
export async function readProgress(api, session) {
  const [status, curve] = await Promise.all([
    readStatus(api, session),
    api.get("/history").catch(keepRefusal),
  ]);
  const refusal = status.refusal ?? curve.refusal;
  if (refusal) return { version: status.version, refusal };
  const { diagnostics } = status;
  const { mean_value } = curve.points.at(-1) ?? {}; // Only the history has it.
  const now = { ...diagnostics, mean_value, td_error_rms: diagnostics.td_error.rms };
  const earlier = curve.points.filter((point) => point.transitions < now.transitions);
  return { ...status, history: now.transitions ? [...earlier, now] : [] };
}

export function pointsOf(history, { field }) {
  return history.map((point) => [point.transitions, point[field]]).filter(([, y]) => y != null);
}

/** The sampling error, drawn as a floor: a curve that is under it has converged. */
export function samplingCurve(history, label = MEASURES.sampling.title) {
  const points = pointsOf(history, MEASURES.sampling);
  return { label, colour: "floor", dashed: true, shaded: true, points };
}
