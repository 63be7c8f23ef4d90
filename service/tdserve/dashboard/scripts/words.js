// The API's names in plain words. One that is missing here is shown as the API spells it.

import { counted } from "./format.js";

// Every other algorithm goes by its initials.
const ALGORITHMS = { averaged_td: "Averaged TD" };

const FEATURES = {
  vector: ({ size, bias }) => counted(size, "feature") + (bias ? " + bias" : ""),
  table: () => "Table of states",
  record: ({ fields }) => `Record of ${counted(Object.keys(fields).length, "field")}`,
  sparse: ({ size }) => counted(size, "sparse feature"),
  tiles: ({ low, tilings }) => `${counted(tilings, "tiling")} in ${low.length}-D`,
  fourier: ({ low, order }) => `Fourier order ${order} in ${low.length}-D`,
};

const WARNINGS = {
  step_too_large: "The steps are too large",
  step_too_small: "The steps are too small",
  unstable_data: "The data is unstable",
  slow_progress: "Progress is slow",
  badly_scaled_features: "The features are badly scaled",
  dependent_features: "Some features are redundant",
  ctd_floor: "CTD has reached its floor",
  radius_too_small: "The radius is too small",
  no_episode_ends: "Some values have no limit",
  no_fixed_point: "The data has no single solution",
  clipped_observations: "Many observations are out of bounds",
  no_statistics: "The session keeps no statistics",
  statistics_dropped: "The statistics outgrew their limit",
  values_differ_from_returns: "The values differ from the returns that followed",
  endings_pending: "Some episodes have yet to time out",
  episodes_cut: "Some episodes were cut short",
  short_half_life: "The half-life is too short",
  drift: "The data has changed",
  dead_end_states: "Some states are reached but never left",
  similar_labels: "Some labels are nearly the same",
  outliers: "A few rows outweigh the rest",
  no_constant: "The features lack a constant",
  coarse_features: "The features are too coarse for the data",
  discount_overridden: "A column overrides the discount",
  weak_overlap: "The data says little about this policy",
};

export function algorithm(config) {
  if (!config) return "–";
  const name = ALGORITHMS[config.algorithm] ?? config.algorithm.toUpperCase();
  const manner = [
    config.off_policy && "off-policy",
    config.actions && counted(actionsOf(config).length, "action"),
    config.trace_decay && `λ = ${config.trace_decay}`,
  ].filter(Boolean);
  return manner.length ? `${name} (${manner.join(", ")})` : name;
}

/** The labels of a session's actions, in order. A count stands for "0", "1" and so on. */
export function actionsOf({ actions }) {
  return Array.isArray(actions) ? actions : Array.from({ length: actions }, (_, i) => `${i}`);
}

export function features(config) {
  return config ? (FEATURES[config.features.kind]?.(config.features) ?? config.features.kind) : "–";
}

/** The settings that say how far ahead a value looks, leaving out those that are off. */
export function horizon({ discount, period, episode_timeout }) {
  return [
    `Discount ${discount}` + (period ? ` per ${period}` : ""),
    episode_timeout && `Episode timeout ${episode_timeout}`,
  ].filter(Boolean);
}

/** How far back a session looks, if it forgets at all. */
export function memory({ half_life }) {
  return half_life ? [`Half-life ${counted(half_life, "transition")}`] : [];
}

export function sentence(code) {
  return code[0].toUpperCase() + code.slice(1).replaceAll("_", " ");
}

export const warningTitle = (code) => WARNINGS[code] ?? sentence(code);
