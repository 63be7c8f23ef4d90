// The difference between two rows of the table, and whether the data tells them apart.

import { keepRefusal } from "../api.js";
import { h, patch } from "../dom.js";
import { estimateFormat, NEGLIGIBLE } from "../format.js";
import { label } from "../labels.js";
import { onDemand } from "../poll.js";
import { button, card } from "../widgets.js";

const INVITATION = "Tick two rows of the table to see whether the data tells them apart.";

const isSame = (one, other) => one.state === other.state && one.action === other.action;

/** `onPick()` is called when the picked rows change, and `onClear()` before its button goes. */
export function differencePanel(api, signal, { onPick, onClear }) {
  const result = h("div", { role: "status" }, h("p.muted", INVITATION));
  const clearer = button("button.quiet", "Clear", clear, { hidden: true });
  const element = card("Difference", clearer, result);
  let picked = [];
  let warned = false;

  const load = onDemand(signal, async () => {
    const pair = picked;
    if (pair.length < 2) return;
    const obs = pair.map(({ state }) => state);
    const action = pair[0].action === undefined ? undefined : pair.map((row) => row.action);
    const found = await api
      .post("/aggregate", { obs, action, weights: [1, -1] })
      .catch(keepRefusal);
    if (pair !== picked) return;
    patch(result, found.refusal ? h("p.complaint", found.refusal.message) : explain(found));
  });

  function explain(found) {
    const [pair, difference] =
      found.value < 0 ? [picked.toReversed(), negated(found)] : [picked, found];
    const [conclusion, ...grounds] = judge(difference, pair);
    const caveat = "This allows for chance only, not for what the warnings describe.";
    return [
      h("p", h("strong", conclusion)),
      h("p", grounds),
      warned && found.lower !== null && h("p.caveat", caveat),
    ];
  }

  function pick(rows) {
    picked = rows;
    clearer.hidden = !rows.length;
    element.classList.toggle("in-use", rows.length > 0);
    patch(result, h("p.muted", progress()));
    onPick();
    load.now();
  }

  function progress() {
    if (picked.length === 1)
      return ["Tick another row to compare it with ", nameOf(picked[0]), "."];
    return picked.length ? "Working it out…" : INVITATION;
  }

  function clear() {
    onClear();
    pick([]);
  }

  element.classList.add("difference");
  return {
    element,
    has: (row) => picked.some((other) => isSame(row, other)),
    /** A third row takes the second's place, so that many can be set against the first. */
    toggle(row) {
      const others = picked.filter((other) => !isSame(row, other));
      pick(others.length < picked.length ? others : [...picked.slice(0, 1), row]);
    },
    show({ warnings }) {
      warned = warnings.length > 0;
      load.soon();
    },
  };
}

function negated({ value, lower, upper, confidence }) {
  const known = lower !== null;
  return { value: -value, lower: known ? -upper : null, upper: known ? -lower : null, confidence };
}

/** A conclusion, and what it rests on. The difference is not negative. */
function judge(difference, pair) {
  const { value, lower, upper, confidence } = difference;
  const [one, other] = pair.map(nameOf);
  if (value === null) {
    return ["They cannot be compared.", "There is no value for ", one, " or for ", other, "."];
  }
  const size = Math.max(...pair.map((row) => Math.abs(row.value)));
  const format = estimateFormat(difference, size);
  const lead = [one, " is ", h("b", format(value)), " above ", other];
  if (lower === null) {
    const lack = ", but there is no interval to say how much of that is chance.";
    return ["There is no telling whether they differ.", lead, lack];
  }
  const rounding = NEGLIGIBLE * size;
  if (Math.max(-lower, upper) <= rounding) {
    return ["The estimates are the same.", "This data gives ", one, " and ", other, " one value."];
  }
  const finding = [lead, ` (${100 * confidence}% interval ${format(lower)} to ${format(upper)}). `];
  if (lower <= rounding) {
    return ["The data does not tell them apart.", finding, "Either could be worth more."];
  }
  // People tick the rows that look different. Among many equal ones, some pair always would.
  if (lower < value / 2) {
    const doubt = "If you picked them from many because they stood out, it may still be chance.";
    return ["The data tells them apart, narrowly.", finding, doubt];
  }
  return ["The data tells them apart.", finding];
}

function nameOf({ state, action }) {
  return h("b", label(state), action !== undefined && [" with ", label(action)]);
}
