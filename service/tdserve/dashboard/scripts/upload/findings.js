// What the server made of the file: what is in the way, what is doubtful, and what it would learn.

import { complaint } from "../complaint.js";
import { h } from "../dom.js";
import { currentKey } from "../key.js";
import { shortLabel } from "../labels.js";
import { button, card, codeBlock, notice } from "../widgets.js";
import { FLAG } from "./command.js";

const TITLES = { obs: "State", next_obs: "Next state", next_action: "Next action" };
const NEEDS = {
  obs: [
    "Choose the state",
    "Above, mark the columns that say where things stand. If the log has several customers, machines or runs, mark the column that tells them apart as Episode id.",
  ],
  reward: ["Choose the reward", "Mark its column, or let each row earn 1 to count the steps left."],
};
// The table of columns and the form say the same.
const SHOWN_ELSEWHERE = /^(Columns:|Ignored columns:|Would create)/;

/** The role that an error asks for, which is the next step and no fault. */
export function missingRole(error) {
  return error?.message.match(/: There is no (obs|reward) column among /)?.[1];
}

export function obstacle(error, retry) {
  if (missingRole(error)) return notice("busy", ...NEEDS[missingRole(error)]);
  const again = !error.code && button("button", "Try again", retry);
  return h("div.notice.bad", h("strong", "This cannot be used yet"), complaint(error), again);
}

export function doubt(text, title, answers = []) {
  const buttons = answers.length > 0 && h("span.answers", answers);
  return notice("caution", title, withFlags(text), buttons);
}

export function oneEpisode(confirm) {
  const text =
    "Each row was paired with the one after it. If the log has several customers, machines or runs, mark the column that tells them apart as Episode id.";
  return doubt(text, "Is this one long episode?", [button("button", "It is one episode", confirm)]);
}

export function reading({ notes, outcome, transitions }) {
  const lines = notes.filter((note) => !SHOWN_ELSEWHERE.test(note));
  return card(
    "What it will learn from",
    h("span.hint", outcome.split(". ")[0]),
    h(
      "ul.notes",
      lines.map((line) => h("li", withFlags(line))),
    ),
    transitions && h("div.scroll", { tabindex: 0 }, transitionsTable(transitions)),
  );
}

/** Options stand out as they do in the form, and no line breaks within one. */
function withFlags(text) {
  return text.split(FLAG).map((part, at) => (at % 2 ? h("code", part) : part));
}

function transitionsTable({ columns, rows }) {
  const title = (name) => TITLES[name] ?? name[0].toUpperCase() + name.slice(1);
  const cells = (tag, texts) =>
    h(
      "tr",
      texts.map((text) => h(tag, shortLabel(text))),
    );
  return h(
    "table.transitions",
    h("caption.hint", "The first transitions"),
    h("thead", cells("th", columns.map(title))),
    h(
      "tbody",
      rows.map((row) => cells("td", row)),
    ),
  );
}

export function terminal(command, reason, isOpen) {
  const key = currentKey() ? ", and needs TDSERVE_API_KEY" : "";
  const where = `It is for the folder that holds the file${key}.`;
  if (!reason) {
    const parts = [
      h("summary", "The same from a terminal"),
      codeBlock(command),
      h("p.hint", where),
    ];
    return h("details.terminal", { "data-key": "terminal", open: isOpen && "" }, parts);
  }
  const advice = `${reason} Run this command, and the session then appears here. ${where}`;
  return card("Send it from a terminal", null, h("p", advice), codeBlock(command));
}
