// A box to try `predict` on one observation.

import { h, patch } from "../dom.js";
import { aligned, counted } from "../format.js";
import { card } from "../widgets.js";

export function predictPanel(api) {
  const input = h("input", { id: "obs", required: true, autocomplete: "off", spellcheck: "false" });
  const label = h("label", { for: "obs" });
  const result = h("div.prediction", { role: "status" });
  let notation;
  let newest;

  function show({ features }) {
    notation = notationOf(features);
    patch(label, notation.label);
    input.placeholder = notation.example;
  }

  async function submit(event) {
    event.preventDefault();
    newest = event;
    const outcome = await predict().catch((error) => h("p.complaint", error.message));
    if (event === newest) patch(result, outcome);
  }

  async function predict() {
    return answer(await api.post("/predict", { obs: [notation.parse(input.value)] }));
  }

  const form = h(
    "form",
    { onsubmit: submit },
    label,
    h("div.field", input, h("button.primary", "Predict")),
  );
  return { element: card("Predict", null, form, result), show };
}

function answer({ values: [value], lower: [lower], upper: [upper], confidence, transitions }) {
  if (value === null)
    return h("p.hint", "No value: the state has not been seen, or its value overflows.");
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
    parse: (text) => items(text).map(parseNumber),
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

function parseNumber(text) {
  const value = Number(text.replaceAll("−", "-"));
  if (text && Number.isFinite(value)) return value;
  throw new Error(`“${text}” is not a finite number. Separate numbers with commas or spaces.`);
}
