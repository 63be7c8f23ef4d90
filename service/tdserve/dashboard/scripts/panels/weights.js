// θ, a page at a time.

import { h, patch } from "../dom.js";
import { number } from "../format.js";
import { shortLabel } from "../labels.js";
import { card } from "../widgets.js";
import { actionsOf } from "../words.js";
import { barScale } from "./bars.js";
import { pagedTable } from "./paged.js";

const SUMS = {
  record: "A value is the constant plus a term for each field: a category’s weight, or a slope’s.",
  other: "A value is the sum of the features, each times its weight.",
};

export function weightsPanel(api, signal) {
  const jump = h("input.jump", {
    type: "number",
    min: 0,
    hidden: true,
    placeholder: "Go to feature",
    "aria-label": "Go to feature",
    oninput: () => table.go(Math.min(Math.trunc(jump.value), 2 ** 48)),
  });

  async function read(query) {
    const page = await api.get("/theta", query);
    jump.hidden = page.size <= query.limit;
    return { ...page, total: page.size };
  }

  const intro = h("p.hint.intro");
  let actions = [];
  const table = pagedTable(read, (page, offset) => draw(page, offset, actions), signal);

  function show(config) {
    actions = actionsOf(config);
    const sum = SUMS[config.features.kind] ?? SUMS.other;
    patch(intro, `${sum} For an interval, use Predict.`);
    table.refresh();
  }

  return { element: card("Weights θ", jump, intro, table.element), show };
}

function draw({ theta, iterate, labels, size }, offset, actions) {
  const block = size / actions.length;
  const place = (i) => (actions.length ? `${i % block}|${actions[Math.floor(i / block)]}` : i);
  const { bar } = barScale(theta);
  const iterates = iterate.some((weight, i) => weight !== theta[i]);
  const head = h(
    "tr",
    h("th", actions.length ? "Feature|action" : "Feature"),
    h("th.number", "Estimate"),
    h("th.bars", h("span.unseen", "Chart")),
    iterates && h("th.number", "Last iterate"),
  );
  // Weights can differ in scale as much as features do, so each keeps its own digits.
  const rows = theta.map((weight, i) =>
    h(
      "tr",
      h("th.label", { scope: "row" }, shortLabel(labels?.[i] ?? `${place(offset + i)}`)),
      h("td.number.value", number(weight, 4)),
      h("td.bars", bar(weight)),
      iterates && h("td.number.muted", number(iterate[i], 4)),
    ),
  );
  return h("div.scroll", h("table.dense", h("thead", head), h("tbody", rows)));
}
