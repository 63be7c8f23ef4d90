// The file's first rows, with each column's role above it to be changed.

import { h, patch } from "../dom.js";
import { count } from "../format.js";
import { options } from "../forms.js";
import { shortLabel, spelt } from "../labels.js";
import { button } from "../widgets.js";
import { flag } from "./command.js";
import { ROLES } from "./roles.js";

// Past this many, only the columns in use are shown.
const MOST_COLUMNS = 100;
const MANY_COLUMNS = 6;
const GROUPS = Object.entries(Object.groupBy(Object.keys(ROLES), (role) => ROLES[role].group));
const KINDS = { category: "as a category", number: "as a number" };

/** `changed` is called once `casting` has been. */
export function showColumns(parent, { columns, rows }, casting, features, changed) {
  const places = [...columns.keys()].filter(
    (at) => at < MOST_COLUMNS || casting.roleOf(columns[at]),
  );
  const tone = (at) => (casting.roleOf(columns[at]) ? ".used" : "");

  function roleList(name) {
    const role = casting.roleOf(name);
    const choices = GROUPS.map(([group, roles]) =>
      h(
        "optgroup",
        { label: group },
        options(Object.fromEntries(roles.map((key) => [key, ROLES[key].title]))),
      ),
    );
    const onchange = ({ target }) => {
      casting.assign(name, target.value, columns);
      changed();
    };
    const attributes = { "aria-label": `Role of ${spelt(name)}`, disabled: !name && "", onchange };
    return h("select", { ...attributes, "data-value": role }, options({ "": "Not used" }), choices);
  }

  function reading(name) {
    const role = casting.roleOf(name);
    const states = casting.columnsOf("obs");
    const state = role === "next_obs" && states[casting.columnsOf(role).indexOf(name)];
    if (state && states.length > 1) return h("span", "follows ", shortLabel(state));
    const kind = role === "obs" && (casting.kinds.get(name) ?? kindOf(name, features));
    if (!kind) return h("code", role && flag(role));
    if (kind === "label") return h("span", "as a label");
    const onchange = ({ target }) => {
      casting.kinds.set(name, target.value);
      changed();
    };
    return h(
      "select.kind",
      { "aria-label": `Kind of ${spelt(name)}`, "data-value": kind, onchange },
      options(KINDS),
    );
  }

  const head = places.map((at) =>
    h(
      `th${tone(at)}`,
      { scope: "col" },
      h("div.heading", shortLabel(columns[at])),
      roleList(columns[at]),
      h("div.reading", reading(columns[at])),
    ),
  );
  const body = rows.map((row) =>
    h(
      "tr",
      places.map((at) => h(`td${tone(at)}`, row[at] !== null && shortLabel(row[at]))),
    ),
  );
  const unused = columns.filter((name) => name && !casting.roleOf(name));
  const useAll = () => {
    for (const name of unused) casting.assign(name, "obs", columns);
    changed();
  };
  const hidden = columns.length - places.length;
  patch(
    parent,
    h("div.scroll", { tabindex: 0 }, h("table", h("thead", h("tr", head)), h("tbody", body))),
    unused.length >= MANY_COLUMNS &&
      h(
        "p.hint",
        button("button.quiet", `Mark the ${count(unused.length)} unused as State`, useAll),
      ),
    hidden > 0 && h("p.hint", `${count(hidden)} more are not used. Name them in the command.`),
  );
  for (const list of parent.querySelectorAll("select")) list.value = list.dataset.value;
}

/** How a column of the state was read, where it is a part of the features by its own name. */
function kindOf(name, features) {
  if (features?.kind === "table") return "label";
  if (features?.names?.includes(name)) return "number";
  return Object.hasOwn(features?.fields ?? {}, name) && features.fields[name];
}
