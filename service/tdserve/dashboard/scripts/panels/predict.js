// A box to try `predict` on one observation.

import { h, patch } from "../dom.js";
import { aligned, counted } from "../format.js";
import { card } from "../widgets.js";
import { actionsOf } from "../words.js";

// A longer vector is easier to paste as a list.
const MOST_NAMED_BOXES = 32;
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
    const asked = choice ? [h("label", { for: "action" }, "Action"), choice] : [];
    form.replaceChildren(...asked, ...entry.elements);
  }

  async function submit(event) {
    event.preventDefault();
    newest = event;
    const outcome = await predict().catch((error) => h("p.complaint", error.message));
    if (event === newest) patch(result, outcome);
  }

  async function predict() {
    return answer(await api.post("/predict", { obs: [entry.read()], action: choice?.value }));
  }

  return { element: card("Predict", null, form, result), show };
}

function actionList(actions) {
  // Without a `value`, an option's text would lose its outer spaces.
  const options = actions.map((action) => h("option", { value: action }, action));
  return h("select", { id: "action" }, options);
}

function textBox(id, placeholder) {
  return h("input", { id, placeholder, required: true, autocomplete: "off", spellcheck: "false" });
}

function oneBox({ label, example, parse }) {
  const input = textBox("obs", example);
  return {
    elements: [
      h("label", { for: "obs" }, label),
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
  const rows = fields.flatMap(([name], i) => [h("label", { for: `obs-${i}` }, name), inputs[i]]);
  const cell = ([name, isText], i) => {
    const text = inputs[i].value;
    return [name, isText ? text : parseNumber(text.trim(), `Give one for “${name}”.`)];
  };
  return {
    elements: [h("div.named-fields", rows), h("button.primary", "Predict")],
    read: () => Object.fromEntries(fields.map(cell)),
  };
}

function answer({ values: [value], lower: [lower], upper: [upper], confidence, transitions }) {
  if (value === null) return h("p.hint", NO_VALUE);
  const format = aligned(Math.max(...[value, lower, upper].map(Math.abs)));
  const interval =
    lower === null
      ? "No interval"
      : `${100 * confidence}% interval ${format(lower)} to ${format(upper)}`;
  return [
    h("p.figure", format(value)),
    h("p.hint", interval, h("br"), `after ${counted(transitions, "transition")}`),
  ];
}

/** How an observation is typed for these features. */
function notationOf({ kind, size, low, high }) {
  if (kind === "table") return { label: "A state’s label", example: "", parse: (text) => text };
  if (kind === "sparse") {
    return {
      label: "Active features, as index or index:value",
      example: "0, 4:0.5",
      parse: parseSparse,
    };
  }
  const length = low?.length ?? size;
  const middle = (_, i) =>
    low ? Number((low[i] / 2 + high[i] / 2).toPrecision(3)) : Number(i === 0);
  return {
    label: `An observation of ${counted(length, "number")}`,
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
