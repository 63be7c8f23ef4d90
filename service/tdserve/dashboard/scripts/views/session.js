// One session, live.

import { keepRefusal, sessionApi, version } from "../api.js";
import { h, patch } from "../dom.js";
import { ago } from "../format.js";
import { curvesPanel } from "../panels/curves.js";
import { detailsPanel } from "../panels/details.js";
import { predictPanel } from "../panels/predict.js";
import { snapshotsPanel } from "../panels/snapshots.js";
import { figures, warnings } from "../panels/summary.js";
import { valuesPanel } from "../panels/values.js";
import { weightsPanel } from "../panels/weights.js";
import { poll } from "../poll.js";
import { readProgress } from "../progress.js";
import { rateMeter } from "../rate.js";
import { notice } from "../widgets.js";
import { algorithm, features, horizon, memory, statusBadge, verdict } from "../words.js";

export function sessionView(name, signal) {
  const api = sessionApi(name, signal);
  const meter = rateMeter();
  const live = { session: null, rate: null, progress: {} };
  let loaded;

  // The count is cheap to read. All else is read again only when it has changed.
  const refresh = poll(signal, 1000, async () => {
    const { refusal, ...session } = await api.describe().catch(keepRefusal);
    if (refusal) {
      Object.assign(live, { session: null, progress: { refusal } });
      loaded = null;
    } else {
      Object.assign(live, { session, rate: meter(session.transitions) });
      if (!loaded) reload();
    }
    render();
  });

  const reload = poll(signal, 500, async () => {
    const { session } = live;
    if (!session || version(session) === loaded) return;
    const progress = await readProgress(api, session);
    if (!live.session) return;
    live.progress = progress;
    render();
    if (progress.diagnostics) {
      curves.show(session.config, progress.history);
      predict.show(session.config);
      details.show(session.config, progress.diagnostics);
      showEstimate(session.config);
    }
    loaded = version(session);
  });

  const curves = curvesPanel(signal);
  const values = valuesPanel(api, signal);
  const weights = weightsPanel(api, signal);
  const predict = predictPanel(api);
  const snapshots = snapshotsPanel(api, signal, refresh);
  const details = detailsPanel();
  const [badge, subtitle, meaning] = [h("span"), h("p.subtitle"), h("p")];
  const notices = h("div.stack", { role: "status" });
  const summary = h("div");
  const side = h("div.stack", predict.element, snapshots.element);
  const main = h("div.stack", values.element, weights.element, details.element);
  const columns = h("div.columns", main, side);

  function showEstimate(config) {
    const [shown, other] = config.features.kind === "table" ? [values, weights] : [weights, values];
    shown.element.hidden = false;
    other.element.hidden = true;
    shown.show(config);
  }

  function render() {
    const { session, progress } = live;
    const { diagnostics, refusal } = progress;
    const readable = Boolean(diagnostics);
    patch(badge, statusBadge(progress));
    patch(subtitle, session && describe(session));
    patch(meaning, readable && verdict(diagnostics.status));
    patch(
      notices,
      refusal && notice("bad", "This session cannot be read", refusal.message),
      readable && warnings(diagnostics),
    );
    patch(summary, readable && figures(diagnostics, live.rate));
    for (const part of [curves.element, predict.element, main]) part.hidden = !readable;
    // A damaged session keeps its snapshots, since restoring one is the way to mend it.
    columns.hidden = !session || !(readable || refusal);
  }

  render();
  const heading = h(
    "div",
    h("div.headline", h("h1", { tabindex: -1 }, name), badge, meaning),
    subtitle,
  );
  return h("div.stack", h("header.title", heading), notices, summary, curves.element, columns);
}

function describe({ config, updated_at }) {
  const settings = config
    ? [algorithm, features, horizon, memory].flatMap((say) => say(config))
    : [];
  return [...settings, `Last write ${ago(updated_at)}`].map((text) => h("span", text));
}
