// A card that shows one page of a long table, and never fetches more than that.

import { keepRefusal } from "../api.js";
import { h, patch } from "../dom.js";
import { poll } from "../poll.js";
import { pager } from "../widgets.js";

const PAGE = 25;

/**
 * `read({offset, limit})` resolves to a page with a `total`, and `draw(page, offset)` gives its
 * table. `refresh` says that the session has changed; `go` moves to the page that holds a row.
 */
export function pagedTable(read, draw, signal) {
  const element = h("div");
  let offset = 0;
  let due = false;

  const load = poll(signal, 500, async () => {
    if (!due) return;
    due = false;
    const from = offset;
    try {
      const page = await read({ offset: from, limit: PAGE }).catch(keepRefusal);
      if (page.refusal) patch(element, h("p.blank", page.refusal.message));
      else if (from > 0 && from >= page.total) go(page.total - 1);
      else patch(element, h("div.scroll", draw(page, from)), pages(from, page.total));
    } catch (error) {
      due = true;
      throw error;
    }
  });

  function pages(from, total) {
    const extent = { offset: from, shown: Math.min(PAGE, total - from), total };
    return pager(extent, (way) => go(from + way * PAGE));
  }

  function go(row) {
    offset = Math.max(0, row - (row % PAGE));
    due = true;
    load();
  }

  function refresh() {
    due = true;
    if (!element.firstChild) load();
  }

  return { element, go, refresh };
}
