// From a log to its values: choose the file, check how it was read, and push it.

import { h } from "../dom.js";
import { bytes } from "../format.js";
import { shortLabel } from "../labels.js";
import { UPLOAD_LINK } from "../links.js";
import { Draft } from "./draft.js";
import { takeDrop } from "./drop.js";
import { doubt } from "./findings.js";
import { workbench } from "./workbench.js";

const EXAMPLE = "visitor,page,revenue\nann,home,0\nbob,home,0\nann,checkout,20";

// It outlives the view, so that a look at the values can be followed by another reading.
let latest = null;

/** For a session's page: the doubts about the file that this tab has given it, and the way back. */
export function uploadTo(name) {
  if (latest?.pushed?.name !== name) return { doubts: [] };
  const link = h("a", { href: UPLOAD_LINK }, "Read it in another way");
  return {
    doubts: latest.pushed.doubts.map((text) => doubt(text, "Its file may have been misread")),
    source: h("p.hint", "From ", shortLabel(latest.file.name), ". ", link),
  };
}

export function uploadView(signal) {
  const chooser = h("input.unseen", { type: "file", id: "log-file", onchange: chosen });
  const prompt = h("label.dropzone", { for: "log-file" }, invitation());
  const work = h("div");
  let leaving;

  function chosen() {
    if (chooser.files.length) open(new Draft(chooser.files[0]));
    chooser.value = ""; // So that the same file, once mended, can be chosen again.
  }

  function dropped() {
    const drop = takeDrop();
    if (drop) open(new Draft(drop.file, drop.isFolder), drop.others);
    return Boolean(drop);
  }

  function open(draft, others = 0) {
    latest = draft;
    leaving?.abort();
    leaving = new AbortController();
    const { file, isFolder } = draft;
    prompt.classList.add("filled");
    prompt.replaceChildren(
      h("strong", shortLabel(file.name)),
      h("span.muted", file.size > 0 && !isFolder && bytes(file.size)),
      others > 0 ? h("span.complaint", "Only this one was taken. Drop one at a time.") : "",
      h("span.button.quiet", "Choose another file"),
    );
    work.replaceChildren(workbench(draft, AbortSignal.any([signal, leaving.signal])));
  }

  document.addEventListener("dropped", dropped, { signal });
  if (!dropped() && latest) open(latest);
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
