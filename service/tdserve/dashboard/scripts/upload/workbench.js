// One file's columns, settings and findings. Each change has the server read it again.

import { h, patch } from "../dom.js";
import { sessionLink } from "../links.js";
import { notice } from "../widgets.js";
import { answers } from "./answers.js";
import { showColumns } from "./columns.js";
import { pushCommand } from "./command.js";
import { doubt, missingRole, obstacle, oneEpisode, reading, terminal } from "./findings.js";
import { settingsForm } from "./settings.js";

const [READING, LEARNING] = ["Reading the file…", "Learning…"];
const ADDING =
  "A file that it has not had is added to what it has learnt. To try another reading of the same file, choose a new name.";

export function workbench(draft, signal) {
  if (draft.pushed) delete draft.given.name; // Another reading needs another session.
  const form = settingsForm(draft.given, changed, push);
  const columns = h("section.card.flush.file-columns", { "aria-label": "Columns" });
  const activity = h("p.activity", { role: "status" });
  const alerts = h("div.stack", { role: "alert" });
  const rest = h("div.stack");
  let asking;
  let answered;
  let doing = READING;
  let pushed = null;

  function changed() {
    if (hasRewardColumn()) form.set("reward", "");
    draft.given = form.read();
    asking?.abort();
    const own = (asking = new AbortController());
    [doing, pushed] = [READING, null];
    show();
    answered = draft.preview(AbortSignal.any([signal, own.signal])).then(() => {
      if (own !== asking) return;
      doing = null;
      show();
    });
  }

  function confirmOneEpisode() {
    draft.casting.deny("episode");
    changed();
  }

  /** A click may overtake a reading. It then counts only if that shows nothing new. */
  async function push() {
    const [seen, own] = [draft.report, asking];
    if (pushed || !own) return;
    await answered;
    const { report } = draft;
    if (doing || own !== asking || !report || draft.tooLarge || isNews(report, seen)) return;
    [doing, draft.error] = [LEARNING, null];
    show();
    try {
      await draft.push();
      pushed = draft.pushed;
    } catch (error) {
      draft.error = error;
    }
    if (signal.aborted) return;
    doing = null;
    if (pushed && !pushed.exists) location.hash = sessionLink(pushed.name);
    else show();
  }

  function hasRewardColumn() {
    return draft.casting.columnsOf("reward").some((name) => draft.head?.columns.includes(name));
  }

  /** A doubt that names `--episode` has put the question already. */
  function asksForEpisodes() {
    const { report, head, casting, given } = draft;
    const hasSpare = head?.columns.some((name) => !casting.roleOf(name));
    const isMoot = Number(given.discount) === 0 || given.terminal_states || given.episode_timeout;
    const isAsked = report?.doubts.some((text) => text.includes("--episode "));
    return report && hasSpare && casting.isOneEpisode && !isMoot && !isAsked;
  }

  function show() {
    const { head, report, tooLarge, isSample } = draft;
    const [name, options] = draft.request();
    const error = draft.error?.code === "too_large" ? null : draft.error;
    const doubts = (pushed ?? report)?.doubts ?? [];
    const title = `Check this reading${isSample ? ", going by the first rows" : ""}`;
    const messages = [...doubts, error && !missingRole(error) ? error.message : ""];
    columns.hidden = !head;
    columns.inert = form.element.inert = doing === LEARNING;
    if (head) showColumns(columns, head, draft.casting, draft.features, changed);
    patch(activity, doing);
    patch(
      alerts,
      error && obstacle(error, changed),
      pushed &&
        notice("busy", pushed.outcome, h("a", { href: sessionLink(name) }, "See its values")),
      !pushed && report?.exists && notice("caution", `${name} exists`, ADDING),
      doubts.map((text) =>
        doubt(text, title, answers(text, draft.casting, head?.columns ?? [], changed)),
      ),
      !pushed && asksForEpisodes() && oneEpisode(confirmOneEpisode),
    );
    const needsTerminal = messages.some((text) => /--sql|--append/.test(text));
    const isOpen = needsTerminal || rest.querySelector("details")?.open;
    patch(
      rest,
      report && !pushed && !isSample && reading(report),
      terminal(pushCommand(name, draft.file.name, options), tooLarge, isOpen),
    );
    rest.ariaBusy = alerts.ariaBusy = String(Boolean(doing));
    form.show({
      hasRewardColumn: hasRewardColumn(),
      messages,
      action: report?.exists ? "Add to the session" : "Get values",
      isReady: Boolean(report) && !tooLarge && !pushed,
    });
  }

  show();
  draft.freeName(signal).then((name) => {
    form.set("name", form.read().name ?? name);
    changed();
  });
  const findings = h("div.stack", activity, alerts, rest);
  return h("div.stack", columns, h("div.columns", findings, form.element));
}

function isNews(report, seen) {
  const isNew = (text) => !seen?.doubts.includes(text);
  return report.doubts.some(isNew) || report.exists > Boolean(seen?.exists);
}
