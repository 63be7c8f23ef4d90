// All sessions, a page at a time.

import { listSessions, sessionApi, version } from "../api.js";
import { h, patch } from "../dom.js";
import { ago, count, counted, moment, rate } from "../format.js";
import {
  comparisonLink,
  CREATION_LINK,
  MOST_COMPARED,
  sessionLink,
  UPLOAD_LINK,
} from "../links.js";
import { poll } from "../poll.js";
import { readStatus, standing } from "../progress.js";
import { rateMeter } from "../rate.js";
import { statusCell } from "../status.js";
import { button, pager } from "../widgets.js";
import { algorithm, features } from "../words.js";
import { welcome } from "./welcome.js";

const PAGE = 25;
const STATUS_READERS = 3;

// These outlive the view, so that coming back from a session finds the list as it was left.
const place = { search: "", cursors: [""] };
const chosen = new Set();

export const untick = (name) => chosen.delete(name);

export function listView(signal) {
  const total = h("p.subtitle");
  const actions = h("div.actions");
  const search = h("input", {
    type: "search",
    value: place.search,
    maxlength: 128,
    placeholder: "Search by name",
    "aria-label": "Search by name",
    oninput: () => go({ search: search.value.trim(), cursors: [""] }),
  });
  const tools = h("div.tools", { hidden: true }, search, actions);
  const ways = h(
    "div.actions",
    { hidden: true },
    h("a.button.primary", { href: UPLOAD_LINK }, "Value a log file"),
    h("a.button", { href: CREATION_LINK }, "New session"),
  );
  const body = h("div");
  let page;
  let rows = new Map();

  const query = () => ({ limit: PAGE, search: place.search, after: place.cursors.at(-1) });

  const refresh = poll(signal, 1000, async () => {
    const asked = query();
    const reply = await listSessions(asked, signal);
    if (asked.search !== place.search || asked.after !== query().after) return;
    if (!reply.sessions.length && asked.after) return go({ cursors: place.cursors.slice(0, -1) });
    page = { ...reply, asked, cursors: place.cursors };
    const known = rows;
    rows = new Map(reply.sessions.map((session) => [session.name, track(session, known)]));
    render();
    if ([...rows.keys()].some((name) => !known.has(name))) refreshStatuses();
  });

  // The list has no status. Each takes a solve, so ask only where a session has been written to.
  const refreshStatuses = poll(signal, 1000, async () => {
    const queue = [...rows.values()].filter((row) => row.status.version !== version(row.session));
    async function work() {
      for (let row; (row = queue.shift());) {
        if (rows.get(row.session.name) !== row) continue;
        row.status = await readStatus(sessionApi(row.session.name, signal), row.session);
        render();
      }
    }
    await Promise.all(Array.from({ length: STATUS_READERS }, work));
  });

  function go(change) {
    Object.assign(place, change);
    refresh();
  }

  function choose(name) {
    if (!chosen.delete(name)) chosen.add(name);
    render();
  }

  function clear() {
    chosen.clear();
    search.focus(); // The button is about to go.
    render();
  }

  function render() {
    const { asked, cursors, next } = page;
    tools.hidden = ways.hidden = !page.total && !asked.search;
    const found = counted(page.total, "session") + (asked.search ? " found" : "");
    patch(total, tools.hidden ? "No sessions yet" : found);
    patch(actions, comparisonButtons(clear));
    if (tools.hidden) return patch(body, welcome());
    const extent = { offset: (cursors.length - 1) * PAGE, shown: rows.size, total: page.total };
    const turn = (way) => go({ cursors: way > 0 ? [...cursors, next] : cursors.slice(0, -1) });
    patch(
      body,
      h(
        "div.card.flush",
        rows.size
          ? table([...rows.values()], choose)
          : h("p.blank", `No name holds “${asked.search}”.`),
        pager({ ...extent, more: next !== null }, turn),
      ),
    );
  }

  const heading = h("div", h("h1", { tabindex: -1 }, "Sessions"), total);
  return h("div.stack", h("header.title", heading, ways), tools, body);
}

function track(session, known) {
  const row = known.get(session.name) ?? { meter: rateMeter(), status: {} };
  return Object.assign(row, { session, rate: row.meter(session.transitions) });
}

function comparisonButtons(clear) {
  const compare = chosen.size > 1 && (() => (location.hash = comparisonLink([...chosen])));
  const title = `Tick 2 to ${MOST_COMPARED} sessions to see their curves on one chart`;
  return [
    button("button.primary", chosen.size ? `Compare ${chosen.size}` : "Compare", compare, {
      title,
    }),
    chosen.size > 0 && button("button", "Clear", clear),
  ];
}

function table(rows, choose) {
  const head = h(
    "tr",
    h("th.tick", h("span.unseen", "Compare")),
    ["Name", "Status", "Algorithm", "Features"].map((title) => h("th", title)),
    ["Transitions", "Rate", "Last write"].map((title) => h("th.number", title)),
  );
  return h(
    "table.sessions",
    h("thead", head),
    h(
      "tbody",
      rows.map((row) => tableRow(row, choose)),
    ),
  );
}

function tableRow({ session, status, rate: perSecond }, choose) {
  const { name, config, transitions, updated_at } = session;
  const tick = h("input", {
    type: "checkbox",
    checked: chosen.has(name),
    disabled: chosen.size >= MOST_COMPARED && !chosen.has(name),
    "aria-label": `Compare ${name}`,
    onchange: () => choose(name),
  });
  return h(
    "tr",
    { "data-key": name },
    h("td.tick", tick),
    h("th.name", { scope: "row" }, h("a", { href: sessionLink(name) }, name)),
    statusCell(name, standing(status, session)),
    h("td.algorithm", algorithm(config)),
    h("td.features.muted", features(config)),
    h("td.number.transitions", count(transitions)),
    h("td.number.rate", { class: !perSecond && "muted" }, rate(perSecond)),
    h("td.number.written.muted", { title: moment(updated_at) }, ago(updated_at)),
  );
}
