// A table's states, or states and actions, with their values and intervals.
// The server sorts and pages them.

import { h, patch } from "../dom.js";
import { count } from "../format.js";
import { button, card, retitle } from "../widgets.js";
import { barScale } from "./bars.js";
import { pagedTable } from "./paged.js";

export function valuesPanel(api, signal) {
  const complaint = h("p.complaint", { role: "alert" });
  let sort = "-value";
  let byAction = false;

  const table = pagedTable(
    async (query) => ({ sort, ...(await api.get("/values", { ...query, sort })) }),
    draw,
    signal,
  );

  function draw(page) {
    if (!page.total) return h("p.blank", "States appear here as they are seen.");
    const scale = barScale(page.states.flatMap(({ value, lower, upper }) => [value, lower, upper]));
    const checked = page.states.some(({ observed }) => observed !== null);
    const head = h(
      "tr",
      sorter("th", "State", "state", page.sort),
      byAction && h("th", "Action"),
      sorter("th.number", "Value", "-value", page.sort),
      checked && h("th.number", { title: "The mean return that followed the state" }, "Observed"),
      h("th.number", `${100 * page.confidence}% interval`),
      h("th.bars", h("span.unseen", "Chart")),
      sorter("th.number", "Visits", "-visits", page.sort),
    );
    return h(
      "table.dense",
      h("thead", head),
      h(
        "tbody",
        page.states.map((s) => row(s, scale, checked)),
      ),
    );
  }

  function sorter(selector, title, firstOrder, shown) {
    const field = firstOrder.replace("-", "");
    const direction = { [field]: "ascending", [`-${field}`]: "descending" }[shown];
    function resort() {
      sort = { [field]: `-${field}`, [`-${field}`]: field }[sort] ?? firstOrder;
      table.go(0);
    }
    return h(selector, { "aria-sort": direction }, button("button.sorter", title, resort));
  }

  function download() {
    patch(complaint);
    api
      .download("/values", `${api.name}-values.csv`, { format: "csv", sort })
      .catch((error) => patch(complaint, error.message));
  }

  const csv = button("button.quiet", "Download CSV", download);
  const element = card("State values", csv, complaint, table.element);

  function show({ actions }) {
    byAction = Boolean(actions);
    retitle(element, byAction ? "Action values" : "State values");
    table.refresh();
  }

  return { element, show };
}

function row({ state, action, value, observed, lower, upper, visits }, { bar, format }, checked) {
  const missing = value === null;
  return h(
    "tr",
    h("th.label", { scope: "row", title: state }, state),
    action != null && h("th.label", { scope: "row", title: action }, action),
    missing ? h("td.number.muted", "no data") : h("td.number", format(value)),
    checked && h("td.number.muted", format(observed)),
    h("td.number.muted", lower === null ? "none" : `${format(lower)} to ${format(upper)}`),
    h("td.bars", !missing && bar(value, lower, upper)),
    h("td.number.muted", count(visits)),
  );
}
