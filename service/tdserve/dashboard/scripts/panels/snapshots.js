// Take, download, restore and delete a session's snapshots.

import { keepRefusal } from "../api.js";
import { complaint } from "../complaint.js";
import { h, patch } from "../dom.js";
import { bytes, counted, moment } from "../format.js";
import { poll } from "../poll.js";
import { button, card, confirmed } from "../widgets.js";

export function snapshotsPanel(api, signal, onRestore) {
  const list = h("ul.snapshots");
  const outcome = h("div.outcome", { role: "status" });
  let busy = false;

  const refresh = poll(signal, 5000, async () => {
    const { snapshots = [] } = await api.get("/snapshots").catch(keepRefusal);
    const none = h("li.hint", "None yet. Take one to roll back to, or to move the session.");
    patch(list, snapshots.length ? snapshots.map(item) : none);
  });

  /** One action at a time, so that a double click takes one snapshot. */
  async function act(action) {
    if (busy) return;
    busy = true;
    patch(outcome, h("p.hint", "Working…"));
    patch(outcome, await action().then((done) => done && h("p.hint", done), complaint));
    busy = false;
    refresh();
  }

  async function take() {
    const { transitions } = await api.post("/snapshots");
    return `Saved at ${counted(transitions, "transition")}.`;
  }

  function item({ id, transitions, bytes: size, created_at }) {
    const route = `/snapshots/${encodeURIComponent(id)}`;
    const held = counted(transitions, "transition");

    async function restore() {
      const loss = `${api.name} goes back to ${held}. All that it has learnt since is lost, unless another snapshot holds it.`;
      if (!(await confirmed("Restore this snapshot?", loss, "Restore"))) return;
      await act(async () => {
        await api.post(`${route}/restore`);
        onRestore();
        return `Restored to ${held}.`;
      });
    }

    async function remove() {
      const loss = `The snapshot at ${held} is removed for good. The session stays as it is.`;
      if (!(await confirmed("Delete this snapshot?", loss, "Delete"))) return;
      await act(async () => {
        await api.delete(route);
        taker.focus();
        return "Deleted.";
      });
    }

    const download = () => act(() => api.download(route, `${api.name}-${id}.tdserve`));
    return h(
      "li",
      { "data-key": id },
      h("b", held),
      h(
        "div.actions",
        button("button.quiet", "Download", download),
        button("button.quiet", "Restore", restore),
        button("button.quiet", "Delete", remove),
      ),
      h("p.hint", { title: id }, `${moment(created_at)} · ${bytes(size)}`),
    );
  }

  const taker = button("button", "Take snapshot", () => act(take));
  return { element: card("Snapshots", taker, list, outcome) };
}
