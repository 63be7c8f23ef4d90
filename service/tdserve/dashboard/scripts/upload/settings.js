// The form beside the file: its discount, its session's name, and the rest of `push`'s options.

import { h, patch } from "../dom.js";
import { number } from "../format.js";
import { input, options } from "../forms.js";
import { FLAG, flag } from "./command.js";

const text = (placeholder) => input({ placeholder });
const tick = () => input({ type: "checkbox" });
const list = (titles) => h("select", options(titles));

function furtherOptions() {
  return {
    episode_end: [
      "An episode’s last row, where no flag says",
      list({ "": "As the file suggests", terminated: "Is its end", truncated: "Was cut short" }),
    ],
    terminal_states: ["States at which episodes end", text("such as paid, left")],
    period: ["Discount by time, for each", text("such as 1d")],
    episode_timeout: ["An episode ends after a silence of", text("such as 30d")],
    skip_recent: ["Leave out steps too recent for that silence to show", tick()],
    features: [
      "Features",
      list({
        "": "As the file suggests",
        table: "Table: a value for each state",
        record: "Record: a constant and a term for each column",
        vector: "Vector: linear, with no constant",
        tiles: "Tiles: for a few measurements",
        fourier: "Fourier: for smooth values",
      }),
    ],
    trace_decay: ["Trace decay λ, from 0 to 1", text("0")],
    half_life: ["Half-life, in transitions", text("nothing is forgotten")],
    actions: ["Actions, as a count or labels", text("none")],
    date_order: [
      "A date such as 01/02/03 has",
      list({ "": "As the file suggests", dmy: "Day first", mdy: "Month first", ymd: "Year first" }),
    ],
    skip_incomplete: ["Leave out rows with a blank or NA", tick()],
    no_header: ["The first row is data, not names", tick()],
    sheet: ["A workbook’s sheet", text("the likeliest")],
    encoding: ["The text’s encoding", text("UTF-8")],
    again: ["Count the file again, though the session has had it", tick()],
  };
}

/** It starts with the options that were `given`. */
export function settingsForm(given, changed, submitted) {
  const main = {
    discount: ["Discount", input({ type: "number", min: 0, max: 1, step: "any", value: 0.9 })],
    reward: ["With no reward column, each row earns", input({ type: "number", step: "any" })],
    name: ["Session’s name", text("")],
  };
  const further = furtherOptions();
  const controls = { ...main, ...further };
  const control = (option) => controls[option][1];
  const entries = Object.fromEntries(Object.entries(controls).map(entry));
  const meaning = h("p.hint");
  const fold = h(
    "details",
    h("summary", "More options"),
    h(
      "div.stack",
      Object.keys(further).map((option) => entries[option]),
    ),
  );
  fold.open = Object.keys(further).some((option) => option in given);
  const go = h("button.primary.large");

  function entry([option, [title, box]]) {
    box.onchange = changed;
    if (option in given) box[box.type === "checkbox" ? "checked" : "value"] = given[option];
    const caption = h("span", title, " ", option !== "name" && h("code", flag(option)));
    const parts = box.type === "checkbox" ? [box, caption] : [caption, box];
    return [option, h(box.type === "checkbox" ? "label.ticked" : "label", parts)];
  }

  function read() {
    const held = Object.entries(controls).map(([option, [, box]]) => [
      option,
      box.type === "checkbox" ? box.checked : box.value.trim(),
    ]);
    return Object.fromEntries(held.filter(([, value]) => value));
  }

  const explain = () => patch(meaning, meaningOf(read()));

  function submit(event) {
    event.preventDefault();
    submitted();
  }

  /** `messages` may name options, which are then brought into view. */
  function show({ hasRewardColumn, messages, action, isReady }) {
    entries.reward.hidden = hasRewardColumn;
    const named = new Set(messages.join(" ").match(FLAG));
    for (const option of Object.keys(further)) {
      entries[option].classList.toggle("cited", named.has(flag(option)));
      fold.open ||= named.has(flag(option));
    }
    patch(go, action);
    go.ariaDisabled = isReady ? null : "true";
  }

  explain();
  const element = h(
    "form.card.stack",
    { "aria-label": "Settings", novalidate: "", onsubmit: submit, oninput: explain },
    h("div", entries.discount, meaning),
    entries.reward,
    entries.name,
    go,
    fold,
  );
  return { element, read, show, set: (option, value) => (control(option).value = value) };
}

function meaningOf({ discount, period }) {
  const factor = Number(discount);
  if (!(factor >= 0 && factor <= 1)) return "Give a number from 0 to 1.";
  if (factor === 1) return "All reward counts in full, up to the episode’s end.";
  if (factor === 0) return "Only a row’s own reward counts.";
  const half = number(Math.log(0.5) / Math.log(factor), 2);
  const distance = period ? `${half} × ${period}` : `${half} steps`;
  return `A reward counts half when it is ${distance} away. With 1, all of it counts.`;
}
