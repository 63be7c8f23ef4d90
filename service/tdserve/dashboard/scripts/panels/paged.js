// One page of a long table. No more than that is ever fetched.

import { keepRefusal } from "../api.js";
import { h, patch } from "../dom.js";
import { onDemand } from "../poll.js";
import { pager } from "../widgets.js";

const PAGE = 25;

/**
 * `read({offset, limit})` resolves to a page with a `total`, and `draw(page, offset)` gives its
 * table. `refresh` says that the session has changed, `redraw` that only the drawing has, and `go`
 * moves to the page that holds a row.
 */
export function pagedTable(read, draw, signal) {
  const element = h("div");
  let offset = 0;
  let shown;

  const load = onDemand(signal, async () => {
    const from = offset;
    const page = await read({ offset: from, limit: PAGE }).catch(keepRefusal);
    if (from > 0 && from >= page.total) return go(page.total - 1);
    shown = { page, from };
    redraw();
  });

  function redraw() {
    const { page, from } = shown;
    if (page.refusal) return patch(element, h("p.blank", page.refusal.message));
    const extent = { offset: from, shown: Math.min(PAGE, page.total - from), total: page.total };
    patch(
      element,
      draw(page, from),
      pager(extent, (way) => go(from + way * PAGE)),
    );
  }

  function go(row) {
    offset = Math.max(0, row - (row % PAGE));
    load.now();
  }

  return { element, go, redraw, refresh: () => (shown ? load.soon() : load.now()) };
}
