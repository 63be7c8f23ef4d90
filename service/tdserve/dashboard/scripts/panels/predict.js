// A box to try `predict` on one observation.

import { h, patch } from "../dom.js";
import { counted, estimateFormat } from "../format.js";
import { label, shortLabel, spelt } from "../labels.js";
import { card } from "../widgets.js";
import { actionsOf } from "../words.js";

// A longer vector is easier to paste as a list.
const MOST_NAMED_BOXES = 32;
const MOST_LISTED_ACTIONS = 32;
const NO_INTERVAL = "No interval: it may be far off.";
const NO_VALUE =
  "No value: the state or a category has not been seen, the data lacks the action there, " +
  "or the value overflows.";

export function predictPanel(api) {
  const form = h("form", { onsubmit: submit });
  const result = h("div.prediction", { role: "status" });
  let shown;
  let entry;
  let choice;
  let newest;

  function show(config) {
    const { features } = config;
    const actions = actionsOf(config);
    const wanted = JSON.stringify([features, actions]);
    if (shown === wanted) return; // Keep what has been typed.
    shown = wanted;
    const fields = fieldsOf(features);
    entry = fields ? boxForEach(fields) : oneBox(notationOf(features));
    choice = actions.length ? actionList(actions) : null;
    form.replaceChildren(...(choice?.elements ?? []), ...entry.elements);
    patch(result);
  }

  async function submit(event) {
    event.preventDefault();
    newest = event;
    const outcome = await predict().catch((error) => h("p.complaint", error.message));
    if (event === newest) patch(result, outcome);
  }

  async function predict() {
    const [obs, action] = [entry.read(), choice?.read()];
    const found = await api.post("/predict", { obs: action?.map(() => obs) ?? [obs], action });
    return [
      action?.length > 1 ? byAction(found, action) : answer(found),
      h("p.hint", `After ${counted(found.transitions, "transition")}`),
    ];
  }

  return { element: card("Predict", null, form, result), show };
}

function actionList(actions) {
  const choices = actions.map((action) => [spelt(action), [action]]);
  if (actions.length <= MOST_LISTED_ACTIONS) choices.unshift(["Each action", actions]);
  const list = h(
    "select",
    { id: "action" },
    choices.map(([title]) => h("option", title)),
  );
  return {
    elements: [h("label", { for: "action" }, "Action"), list],
    read: () => choices[list.selectedIndex][1],
  };
}

function textBox(id, placeholder) {
  return h("input", { id, placeholder, required: true, autocomplete: "off", spellcheck: "false" });
}

function oneBox({ title, example, parse }) {
  const input = textBox("obs", example);
  return {
    elements: [
      h("label", { for: "obs" }, title),
      h("div.field", input, h("button.primary", "Predict")),
    ],
    read: () => parse(input.value),
  };
}

/** Each named part of an observation, and whether it is a category. */
function fieldsOf({ fields, names }) {
  if (fields) return Object.entries(fields).map(([name, type]) => [name, type === "category"]);
  return names?.length <= MOST_NAMED_BOXES && names.map((name) => [name, false]);
}

function boxForEach(fields) {
  const inputs = fields.map(([, isText], i) => textBox(`obs-${i}`, isText ? "category" : "number"));
  const rows = fields.flatMap(([name], i) => [
    h("label", { for: `obs-${i}` }, label(name)),
    inputs[i],
  ]);
  const cell = ([name, isText], i) => {
    const text = inputs[i].value;
    return [name, isText ? text : parseNumber(text.trim(), `Give one for “${spelt(name)}”.`)];
  };
  return {
    elements: [h("div.named-fields", rows), h("button.primary", "Predict")],
    read: () => Object.fromEntries(fields.map(cell)),
  };
}

/** Each of a reply's estimates as text, or null where it has no value. */
function written({ values, lower, upper }) {
  const largest = Math.max(...[...values, ...lower, ...upper].map(Math.abs));
  return values.map((value, i) => {
    if (value === null) return null;
    const format = estimateFormat({ value, lower: lower[i], upper: upper[i] }, largest);
    const interval = lower[i] !== null && `${format(lower[i])} to ${format(upper[i])}`;
    return { value: format(value), interval };
  });
}

function answer(found) {
  const [estimate] = written(found);
  if (!estimate) return h("p.hint", NO_VALUE);
  const { value, interval } = estimate;
  return [
    h("p.figure", { class: !interval && "muted" }, value),
    h("p.hint", interval ? `${100 * found.confidence}% interval ${interval}` : NO_INTERVAL),
  ];
}

function byAction(found, actions) {
  const estimates = written(found);
  if (!estimates.some(Boolean)) return h("p.hint", NO_VALUE);
  const titles = ["Value", `${100 * found.confidence}% interval`];
  const head = h(
    "tr",
    h("th", "Action"),
    titles.map((title) => h("th.number", title)),
  );
  const rows = estimates.map((estimate, i) =>
    h(
      "tr",
      { class: !estimate?.interval && "unsure" },
      h("th.label", { scope: "row" }, shortLabel(actions[i])),
      h("td.number.value", estimate?.value ?? "no data"),
      h("td.number.interval.muted", estimate ? estimate.interval || "no interval" : "–"),
    ),
  );
  return h("div.scroll", h("table.dense", h("thead", head), h("tbody", rows)));
}

/** How an observation is typed for these features. */
function notationOf({ kind, size, low, high }) {
  if (kind === "table") return { title: "A state’s label", example: "", parse: (text) => text };
  if (kind === "sparse") {
    return {
      title: "Active features, as index or index:value",
      example: "0, 4:0.5",
      parse: parseSparse,
    };
  }
  const length = low?.length ?? size;
  const middle = (_, i) =>
    low ? Number((low[i] / 2 + high[i] / 2).toPrecision(3)) : Number(i === 0);
  return {
    title: `An observation of ${counted(length, "number")}`,
    example:
      Array.from({ length: Math.min(length, 6) }, middle).join(", ") + (length > 6 ? ", …" : ""),
    parse: (text) => items(text).map((item) => parseNumber(item)),
  };
}

function parseSparse(text) {
  const pairs = items(text.replace(/\s*:\s*/g, ":")).map((item) => item.split(/:(.*)/));
  return {
    indices: pairs.map(([index]) => parseNumber(index)),
    values: pairs.map(([, value = "1"]) => parseNumber(value)),
  };
}

/** Lenient, so that a list pasted from JSON, NumPy or a spreadsheet works. */
function items(text) {
  return text.split(/[\s,;()[\]]+/).filter(Boolean);
}

function parseNumber(text, advice = "Separate numbers with commas or spaces.") {
  const value = Number(text.replaceAll("−", "-"));
  if (text && Number.isFinite(value)) return value;
  throw new Error(`“${text}” is not a finite number. ${advice}`);
}
