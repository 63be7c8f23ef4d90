// The diagnostics that are not headlines, and the session's settings.

import { h, patch } from "../dom.js";
import { count, counted, NEGLIGIBLE, number, percent } from "../format.js";
import { label } from "../labels.js";
import { card } from "../widgets.js";

// `initial_theta` can hold a million numbers.
const LONGEST_LIST = 8;

export function detailsPanel() {
  const [measured, settings] = [h("dl.facts"), h("dl.facts.settings")];

  function show(config, diagnostics) {
    const { step_size, theta_norm, mu, rank, clipped, assumptions } = diagnostics;
    const { return_gap, open_episodes, cut_episodes, effective_transitions } = diagnostics;
    const weighted = config.half_life || config.off_policy;
    const facts = [
      config.half_life && ["Half-life", counted(config.half_life, "transition")],
      weighted && ["Effective transitions", count(effective_transitions)],
      return_gap !== null && [
        "Gap to observed returns",
        percent(return_gap > NEGLIGIBLE ? return_gap : 0),
      ],
      open_episodes > 0 && ["Open episodes", count(open_episodes)],
      cut_episodes > 0 && ["Episodes cut short", count(cut_episodes)],
      step_size !== null && ["Next step size", number(step_size)],
      ["Norm of θ", number(theta_norm)],
      rank !== null && ["Independent features", count(rank)],
      mu !== null && ["Smallest eigenvalue μ", number(mu)],
      ["Largest reward, in size", number(assumptions.max_abs_reward)],
      ["Longest feature vector", number(assumptions.max_feature_norm)],
      clipped > 0 && ["Observations clipped", count(clipped)],
    ];
    patch(measured, facts.filter(Boolean).map(fact));
    patch(
      settings,
      flatten(config).map(([name, value]) => fact([label(name), value])),
    );
  }

  const element = card("Details", null, measured, h("details", h("summary", "Settings"), settings));
  return { element, show };
}

function fact([name, value]) {
  return h("div", h("dt", name), h("dd", value));
}

function flatten(settings, prefix = "") {
  return Object.entries(settings).flatMap(([key, value]) => {
    const name = prefix + key;
    if (value?.constructor === Object) return flatten(value, `${name}.`);
    if (!Array.isArray(value)) return [[name, String(value)]];
    const rest = value.length > LONGEST_LIST ? `, … (${count(value.length)})` : "";
    const items = value.slice(0, LONGEST_LIST).map((item, i) => [i > 0 && ", ", label(`${item}`)]);
    return [[name, [items, rest]]];
  });
}
