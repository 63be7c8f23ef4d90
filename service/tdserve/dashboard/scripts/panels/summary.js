// A session's warnings and headline figures.

import { h } from "../dom.js";
import { count, counted, number, percent, rate } from "../format.js";
import { warningTone } from "../status.js";
import { notice } from "../widgets.js";
import { warningTitle } from "../words.js";

export function warnings({ status, warnings }) {
  const tone = warningTone(status);
  return warnings.map(({ code, message }) => notice(tone, warningTitle(code), message));
}

export function figures(diagnostics, perSecond) {
  const { transitions, episodes, td_error, fixed_point_distance, sampling_error, epoch } =
    diagnostics;
  const pace = [perSecond !== null && rate(perSecond), episodes && counted(episodes, "episode")];
  return h(
    "dl.card.figures",
    figure("Transitions", count(transitions), pace.filter(Boolean).join(" · ")),
    figure("Sampling error", percent(sampling_error), "likely, from chance alone"),
    figure("Distance to fixed point", percent(fixed_point_distance), "from the best answer"),
    figure("TD error", number(td_error.rms), `RMS · mean ${number(td_error.mean, 2)}`),
    epoch && epochFigure(epoch),
  );
}

function epochFigure({ index, length, buffered }) {
  return figure(
    "Epoch",
    [
      count(index + 1),
      h("progress", { value: buffered, max: length, "aria-label": "Epoch buffer" }),
    ],
    `${count(buffered)} of ${count(length)} buffered`,
  );
}

function figure(title, value, note) {
  return h("div", h("dt", title), h("dd.figure", value), h("dd.hint", note));
}
