// From a log to its values: choose the file, check how it was read, and push it.

import { h, patch } from "../dom.js";
import { bytes } from "../format.js";
import { shortLabel } from "../labels.js";
import { sessionLink } from "../links.js";
import { notice } from "../widgets.js";
import { showColumns } from "./columns.js";
import { pushCommand } from "./command.js";
import { Draft } from "./draft.js";
import { takeDrop } from "./drop.js";
import { doubts, obstacle, reading, terminal } from "./findings.js";
import { Casting } from "./roles.js";
import { RESHAPING, settingsForm } from "./settings.js";

const EXAMPLE = "visitor,page,revenue\nann,home,0\nbob,home,0\nann,checkout,20";

export function uploadView(signal) {
  const chooser = h("input.unseen", { type: "file", id: "log-file", onchange: chosen });
  const prompt = h("label.dropzone", { for: "log-file" }, invitation());
  const work = h("div");
  let leaving;

  function chosen() {
    if (chooser.files.length) open({ file: chooser.files[0] });
    chooser.value = ""; // So that the same file, once mended, can be chosen again.
  }

  function open(drop) {
    if (!drop) return;
    leaving?.abort();
    leaving = new AbortController();
    const { file, isFolder, others } = drop;
    prompt.classList.add("filled");
    prompt.replaceChildren(
      h("strong", shortLabel(file.name)),
      h("span.muted", file.size > 0 && !isFolder && bytes(file.size)),
      others > 0 ? h("span.complaint", "Only this one was taken. Drop one at a time.") : "",
      h("span.button.quiet", "Choose another file"),
    );
    const draft = new Draft(file, isFolder);
    work.replaceChildren(workbench(draft, AbortSignal.any([signal, leaving.signal])));
  }

  document.addEventListener("dropped", () => open(takeDrop()), { signal });
  open(takeDrop());
  const title = h("header.title", h("h1", { tabindex: -1 }, "Value a log file"));
  return h("div.stack.upload", title, h("div", chooser, prompt), work);
}

function invitation() {
  return [
    h("strong", "Drop a log here"),
    h(
      "span.muted",
      "CSV, a spreadsheet, JSON, Parquet, Arrow, .npz or HDF5, with a row for each step.",
    ),
    h("pre", EXAMPLE),
    h("span.button.primary.large", "Choose a file"),
    h("span.hint", "You will see how it was read before anything is kept."),
  ];
}

function workbench(draft, signal) {
  const form = settingsForm(changed, push);
  const columns = h("section.card.flush.file-columns", { "aria-label": "Columns" });
  const activity = h("p.activity", { role: "status" });
  const alerts = h("div.stack", { role: "alert" });
  const rest = h("div.stack");
  let asking;
  let latest;
  let doing = "Reading the file…";
  let pushed = null;

  function request() {
    const { name = "", ...given } = form.read();
    return [name, draft.casting.options(given)];
  }

  function changed(option) {
    if (RESHAPING.includes(option)) [draft.casting, draft.head] = [new Casting(), null];
    if (!option && hasRewardColumn()) form.set("reward", "");
    asking?.abort();
    const own = (asking = new AbortController());
    [doing, pushed] = ["Reading the file…", null];
    show();
    const [name, options] = request();
    latest = draft.preview(name, options, AbortSignal.any([signal, own.signal])).then(() => {
      if (own !== asking) return;
      doing = null;
      show();
    });
  }

  /** A click may overtake a reading. It then counts only if that shows nothing new. */
  async function push() {
    const [seen, own] = [draft.report, asking];
    if (pushed || !own) return;
    await latest;
    const { report } = draft;
    if (doing || own !== asking || !report || draft.tooLarge || isNews(report, seen)) return;
    const [name, options] = request();
    [doing, draft.error] = ["Learning…", null];
    show();
    try {
      pushed = await draft.push(name, options);
    } catch (error) {
      draft.error = error;
    }
    if (signal.aborted) return;
    doing = null;
    if (pushed && !pushed.exists && !isNews(pushed, report)) location.hash = sessionLink(name);
    else show();
  }

  function hasRewardColumn() {
    return draft.casting.columnsOf("reward").some((name) => draft.head?.columns.includes(name));
  }

  function show() {
    const { head, report, error, tooLarge, casting } = draft;
    const [name, options] = request();
    const lacks = (role) => !casting.columnsOf(role).length && !options[role];
    const missing = head && error?.code === "invalid_data" && ["obs", "reward"].find(lacks);
    const isTold = error && (missing || !tooLarge || error.code === "read_only_key");
    columns.hidden = !head;
    columns.inert = form.element.inert = doing === "Learning…";
    if (head) showColumns(columns, head, casting, draft.features, () => changed());
    patch(activity, doing);
    patch(
      alerts,
      isTold && obstacle(error, missing),
      pushed &&
        notice("busy", pushed.outcome, h("a", { href: sessionLink(name) }, "See its values")),
      !pushed && report?.exists && notice("caution", `${name} exists`, ADDING),
      (pushed ?? report) && doubts(pushed ?? report),
    );
    patch(
      rest,
      report && !pushed && reading(report),
      terminal(
        pushCommand(name, draft.file.name, options),
        tooLarge,
        rest.querySelector("details")?.open,
      ),
    );
    rest.ariaBusy = alerts.ariaBusy = String(Boolean(doing));
    form.show({
      hasRewardColumn: hasRewardColumn(),
      messages: [...(report?.doubts ?? []), isTold && !missing ? error.message : ""],
      action: report?.exists ? "Add to the session" : "Get values",
      isReady: Boolean(report) && !tooLarge && !pushed,
    });
  }

  show();
  draft.freeName(signal).then((name) => {
    form.set("name", form.read().name ?? name);
    changed("name");
  });
  return h(
    "div.stack",
    columns,
    h("div.columns", h("div.stack", activity, alerts, rest), form.element),
  );
}

const ADDING =
  "These rows will be added to what it has learnt. To try another reading of the same file, choose a new name.";

function isNews(report, seen) {
  const isNew = (doubt) => !seen?.doubts.includes(doubt);
  return report.doubts.some(isNew) || report.exists > Boolean(seen?.exists);
}
