// One session, live: its warnings, then its answer, and then how it got there.

import { sessionApi } from "../api.js";
import { complaint } from "../complaint.js";
import { h, patch } from "../dom.js";
import { ago, counted } from "../format.js";
import { LIST_LINK } from "../links.js";
import { curvesPanel } from "../panels/curves.js";
import { detailsPanel } from "../panels/details.js";
import { feeding } from "../panels/feeding.js";
import { predictPanel } from "../panels/predict.js";
import { snapshotsPanel } from "../panels/snapshots.js";
import { figures, warnings } from "../panels/summary.js";
import { valuesPanel } from "../panels/values.js";
import { weightsPanel } from "../panels/weights.js";
import { rateMeter } from "../rate.js";
import { statusBadge, verdict } from "../status.js";
import { uploadTo } from "../upload/view.js";
import { watchSession } from "../watch.js";
import { button, confirmed, notice } from "../widgets.js";
import { algorithm, features, horizon, memory } from "../words.js";
import { untick } from "./list.js";

export function sessionView(name, signal) {
  const api = sessionApi(name, signal);
  const meter = rateMeter();
  const watched = watchSession(api, signal, render, showProgress);

  const curves = curvesPanel(signal);
  const values = valuesPanel(api, signal);
  const weights = weightsPanel(api, signal);
  const predict = predictPanel(api);
  const snapshots = snapshotsPanel(api, signal, watched.refresh);
  const details = detailsPanel();
  const [badge, subtitle, meaning] = [h("span"), h("p.subtitle"), h("p")];
  const remover = button("button", "Delete session", remove);
  const refused = h("div.outcome", { role: "alert" });
  const notices = h("div.stack", { role: "status" });
  const [advice, summary] = [h("div"), h("div")];
  const side = h("div.stack.side", values.beside, predict.element, summary);
  const answer = h("div.columns", h("div.stack", values.element, weights.element), side);
  const upkeep = h("div.columns", details.element, snapshots.element);

  function showProgress() {
    const { session, diagnostics, history } = watched.now();
    if (!diagnostics || !session.config) return;
    const { config } = session;
    const isTable = config.features.kind === "table";
    values.element.hidden = values.beside.hidden = !isTable;
    weights.element.hidden = isTable;
    (isTable ? values : weights).show(config, diagnostics);
    predict.show(config);
    curves.show(config, history);
    details.show(config, diagnostics);
  }

  function render() {
    const present = watched.now();
    const { session, diagnostics, refusal } = present;
    const readable = Boolean(diagnostics);
    const rate = session && meter(session.transitions);
    const { doubts, source } = uploadTo(diagnostics?.transitions ? name : null);
    patch(badge, statusBadge(present, doubts.length));
    patch(subtitle, session && describe(session));
    patch(meaning, readable && verdict(present, doubts.length));
    patch(
      notices,
      refusal && notice("bad", "This session cannot be read", refusal.message),
      readable && warnings(diagnostics),
      doubts,
      source,
    );
    patch(
      advice,
      readable && !diagnostics.transitions && !diagnostics.open_episodes && feeding(name),
    );
    patch(summary, readable && figures(diagnostics, rate));
    for (const part of [answer, curves.element, details.element]) part.hidden = !readable;
    // A damaged session keeps its snapshots, since restoring one is the way to mend it.
    upkeep.hidden = !session || !(readable || refusal);
    remover.hidden = !session;
  }

  async function remove() {
    const learnt = counted(watched.now().session.transitions, "transition");
    const loss = `What it has learnt from ${learnt} is lost for good, and so are its snapshots.`;
    patch(refused);
    if (!(await confirmed(`Delete the session ${name}?`, loss, "Delete"))) return;
    try {
      await api.delete("");
      untick(name);
      location.replace(LIST_LINK);
    } catch (error) {
      patch(refused, complaint(error));
    }
  }

  render();
  const heading = h(
    "div",
    h("div.headline", h("h1", { tabindex: -1 }, name), badge, meaning),
    subtitle,
  );
  const title = h("header.title", heading, remover);
  return h("div.stack", title, refused, notices, advice, answer, curves.element, upkeep);
}

function describe({ config, updated_at }) {
  const settings = config
    ? [algorithm, features, horizon, memory].flatMap((say) => say(config))
    : [];
  return [...settings, `Last write ${ago(updated_at)}`].map((text) => h("span", text));
}
