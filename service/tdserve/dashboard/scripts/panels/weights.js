// θ, a page at a time.

import { h } from "../dom.js";
import { number } from "../format.js";
import { card } from "../widgets.js";
import { actionsOf } from "../words.js";
import { barScale } from "./bars.js";
import { pagedTable } from "./paged.js";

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

  let actions = [];
  const table = pagedTable(read, (page, offset) => draw(page, offset, actions), signal);

  function show(config) {
    actions = actionsOf(config);
    table.refresh();
  }

  return { element: card("Weights θ", jump, table.element), show };
}

function draw({ theta, iterate, labels, size }, offset, actions) {
  const block = size / actions.length;
  const place = (i) => (actions.length ? `${i % block}|${actions[Math.floor(i / block)]}` : i);
  const { bar } = barScale(theta);
  const head = h(
    "tr",
    h("th", actions.length ? "Feature|action" : "Feature"),
    h("th.number", "Estimate"),
    h("th.bars", h("span.unseen", "Chart")),
    h("th.number", "Last iterate"),
  );
  // Weights can differ in scale as much as features do, so each keeps its own digits.
  const rows = theta.map((weight, i) =>
    h(
      "tr",
      h("th.label", { scope: "row" }, labels?.[i] ?? place(offset + i)),
      h("td.number", number(weight, 4)),
      h("td.bars", bar(weight)),
      h("td.number.muted", number(iterate[i], 4)),
    ),
  );
  return h("table.dense", h("thead", head), h("tbody", rows));
}
