// A table's states, or states and actions, with their values and intervals.
// The server searches, sorts and pages them.

import { h, patch } from "../dom.js";
import { count, estimateFormat } from "../format.js";
import { shortLabel, spelt } from "../labels.js";
import { button, card, retitle } from "../widgets.js";
import { barScale } from "./bars.js";
import { differencePanel } from "./difference.js";
import { pagedTable } from "./paged.js";

const OBSERVED = "Observed is the mean return that in fact followed.";
const UNSURE = "A value without an interval may be far off; most often it has too few visits.";
const UNLEFT = "A state that was never left keeps its initial value.";

export function valuesPanel(api, signal) {
  const complaint = h("p.complaint", { role: "alert" });
  const search = h("input", {
    type: "search",
    maxlength: 256,
    placeholder: "Search states",
    "aria-label": "Search states",
    oninput: () => table.go(0),
  });
  let sort = "-value";

  const table = pagedTable(read, draw, signal);
  const difference = differencePanel(api, signal, {
    onPick: table.redraw,
    onClear: () => search.focus({ preventScroll: true }),
  });

  async function read(extent) {
    const asked = { sort, search: search.value };
    return { ...asked, ...(await api.get("/values", { ...extent, ...asked })) };
  }

  function draw(page) {
    const { states } = page;
    if (page.search && !page.total) return h("p.blank", "No state’s label holds that text.");
    if (!page.total) return h("p.blank", "States appear here as they are seen.");
    const scale = barScale(states.flatMap(({ value, lower, upper }) => [value, lower, upper]));
    const checked = states.some(({ observed }) => observed !== null);
    const head = h(
      "tr",
      h("th.tick", h("span.unseen", "Compare")),
      sorter("th", "State", "state", page.sort),
      "action" in states[0] && h("th", "Action"),
      sorter("th.number", "Value", "-value", page.sort),
      h("th.number", `${100 * page.confidence}% interval`),
      checked && h("th.number", "Observed"),
      h("th.bars", h("span.unseen", "Chart")),
      sorter("th.number", "Visits", "-visits", page.sort),
    );
    const rows = states.map((state) => row(state, tick(state), scale, checked));
    const unbounded = states.filter(({ value, lower }) => value !== null && lower === null);
    const notes = [
      checked && OBSERVED,
      unbounded.some(({ visits }) => visits) && UNSURE,
      unbounded.some(({ visits }) => !visits) && UNLEFT,
    ];
    return [
      h("div.scroll", h("table.dense.values", h("thead", head), h("tbody", rows))),
      h("p.hint.notes", notes.filter(Boolean).join(" ")),
    ];
  }

  function tick(state) {
    const names = [state.state, state.action].filter(Boolean).map(spelt);
    return h("input", {
      type: "checkbox",
      checked: difference.has(state),
      "aria-label": `Compare ${names.join(" with ")}`,
      onchange: () => difference.toggle(state),
    });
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

  const tools = h("div.finder", search, button("button.quiet", "Download CSV", download));
  const intro = h("p.hint.intro");
  const element = card("State values", tools, intro, complaint, table.element);

  function show({ actions }, diagnostics) {
    retitle(element, actions ? "Action values" : "State values");
    const start = actions ? "taking an action in a state" : "a state";
    patch(intro, `The discounted reward to expect after ${start}.`);
    table.refresh();
    difference.show(diagnostics);
  }

  return { element, beside: difference.element, show };
}

function row(estimate, tick, { bar, largest }, checked) {
  const { state, action, value, observed, lower, upper, visits } = estimate;
  const format = estimateFormat(estimate, largest);
  const missing = value === null;
  const unbounded = missing ? "–" : visits ? "no interval" : "never left";
  return h(
    "tr",
    { "data-key": JSON.stringify([state, action]), class: lower === null && "unsure" },
    h("td.tick", tick),
    h("th.label", { scope: "row" }, shortLabel(state)),
    action !== undefined && h("th.label", { scope: "row" }, shortLabel(action)),
    h("td.number.value", missing ? "no data" : format(value)),
    h(
      "td.number.interval.muted",
      lower === null ? unbounded : `${format(lower)} to\u00A0${format(upper)}`,
    ),
    checked && h("td.number.observed.muted", format(observed)),
    h("td.bars", !missing && bar(value, lower, upper)),
    h("td.number.muted", count(visits)),
  );
}
