// A form that creates an empty session.

import { sessionApi } from "../api.js";
import { complaint } from "../complaint.js";
import { h, patch } from "../dom.js";
import { checkName, input, NAME_RULE } from "../forms.js";
import { LIST_LINK, sessionLink, UPLOAD_LINK } from "../links.js";
import { algorithm } from "../words.js";

const ALGORITHMS = {
  averaged_td: "the default",
  lstd: "the exact solution, even from a few rows",
  ctd: "reads need no solve",
  tdrc: "where TD diverges off-policy",
  td: "the last iterate",
};

/** Each kind's boxes, as `[title, attributes]`, and the `features` that their contents make. */
const KINDS = {
  table: {
    title: "A state’s label, such as “checkout”",
    boxes: [["How many states at most", { type: "number", value: 1024, required: true }]],
    read: (most) => ({ kind: "table", max_states: Number(most) }),
  },
  record: {
    title: "Named fields, such as a country and an age",
    boxes: [
      ["Fields that are categories", { placeholder: "country, plan" }],
      ["Fields that are numbers", { placeholder: "age, orders" }],
    ],
    read: record,
  },
  vector: {
    title: "A vector of features",
    boxes: [["How many features", { type: "number", required: true }]],
    read: Number,
  },
  other: {
    title: "Something else: tiles, Fourier or sparse",
    boxes: [["Features, as JSON", { value: '{"kind": "tiles", "low": [0, 0], "high": [1, 1]}' }]],
    read: (text) => parseJson(text, "Features"),
  },
};

export function creationView(signal) {
  const name = input({ required: true });
  const discount = input({ type: "number", step: "any", value: 0.9, required: true });
  const kind = select(KINDS, (_, { title }) => title);
  const method = select(ALGORITHMS, (key, use) => `${algorithm({ algorithm: key })}: ${use}`);
  const more = h("textarea", { rows: 4, spellcheck: "false", placeholder: '{"half_life": 10000}' });
  const particulars = h("div.particulars");
  const outcome = h("div.outcome", { role: "alert" });
  let boxes;
  let busy = false;

  function showKind() {
    const wanted = KINDS[kind.value].boxes;
    boxes = wanted.map(([, attributes]) => input(attributes));
    particulars.replaceChildren(...wanted.map(([title], i) => entry(title, boxes[i])));
  }

  function settings() {
    const above = {
      discount: discount.valueAsNumber,
      features: KINDS[kind.value].read(...boxes.map((box) => box.value)),
      algorithm: method.value,
    };
    const others = parseJson(more.value.trim() || "{}", "Other settings");
    if (Object.getPrototypeOf(others ?? 0) !== Object.prototype) {
      throw new Error(`Other settings: give an object, such as ${more.placeholder}.`);
    }
    const twice = Object.keys(above).find((key) => key in others);
    if (twice) throw new Error(`Other settings: “${twice}” has its own place above.`);
    return { ...above, ...others };
  }

  async function submit(event) {
    event.preventDefault();
    if (busy) return; // Or a double click would find its own session in the way.
    busy = true;
    patch(outcome);
    const wanted = name.value.trim();
    try {
      checkName(wanted);
      if (await sessionApi(wanted, signal).create(settings())) location.hash = sessionLink(wanted);
      else patch(outcome, taken(wanted));
    } catch (error) {
      patch(outcome, error.code === "session_exists" ? taken(wanted) : complaint(error));
    }
    busy = false;
  }

  kind.onchange = showKind;
  showKind();
  const reference = h("a", { href: "docs#create_session", target: "_blank" }, "The reference");
  const form = h(
    "form.card.stack",
    { onsubmit: submit },
    entry("Name", name, NAME_RULE),
    entry(
      "Discount",
      discount,
      "What a reward one step later is worth. 1 is for episodes that end.",
    ),
    entry("An observation is", kind),
    particulars,
    entry("Algorithm", method),
    h(
      "details",
      h("summary", "More settings"),
      entry("Other settings, as JSON", more, [reference, " lists them."]),
    ),
    outcome,
    h(
      "div.actions",
      h("button.primary", "Create session"),
      h("a.button", { href: LIST_LINK }, "Cancel"),
    ),
  );
  const upload = h("a", { href: UPLOAD_LINK }, "start from a log file");
  const purpose = h("p.muted", "An empty one, for your program to feed. Or ", upload, ".");
  return h(
    "div.stack.creation",
    h("header", h("h1", { tabindex: -1 }, "New session"), purpose),
    form,
  );
}

function taken(name) {
  const link = h("a", { href: sessionLink(name) }, name);
  return h(
    "p.complaint",
    "The session ",
    link,
    " exists, and was left as it is. Choose another name.",
  );
}

function entry(title, control, hint) {
  return h("div.entry", h("label", title, control), hint && h("p.hint", hint));
}

function select(choices, title) {
  const option = ([value, choice]) => h("option", { value }, title(value, choice));
  return h("select", Object.entries(choices).map(option));
}

function record(categories, numbers) {
  const typed = (list, type) => list.split(",").map((name) => [name.trim(), type]);
  const fields = [...typed(categories, "category"), ...typed(numbers, "number")].filter(
    ([name]) => name,
  );
  if (!fields.length) throw new Error("Name one or more fields, with commas between them.");
  const names = fields.map(([name]) => name);
  const twice = names.find((name, i) => names.indexOf(name) < i);
  if (twice) throw new Error(`The field “${twice}” is named twice.`);
  return { kind: "record", fields: Object.fromEntries(fields) };
}

function parseJson(text, title) {
  // JavaScript would round a long label such as 12345678901234567890, and send 1e999 as null.
  function exact(_, value) {
    if (typeof value !== "number" || Math.abs(value) <= Number.MAX_SAFE_INTEGER) return value;
    throw new Error(
      "a number is too large to keep its digits. If it is a label, put it in quotes.",
    );
  }
  try {
    return JSON.parse(text, exact);
  } catch (error) {
    throw new Error(`${title}: ${error.message}`);
  }
}
