// How far a session can be trusted, as a badge and as a sentence.

import { h } from "./dom.js";
import { counted } from "./format.js";
import { sessionLink } from "./links.js";
import { sentence, warningTitle } from "./words.js";

const STATUSES = {
  warming_up: ["neutral", "There is too little data yet to judge the estimate."],
  converging: ["busy", "The estimate has not yet reached the best answer that this data supports."],
  converged: ["good", "The estimate is as good as this data and these settings allow."],
  diverging: ["bad", "The estimate is running away. Do not use these values."],
  unknown: ["neutral", "The session cannot tell how good its estimate is."],
};

/** Green takes diagnostics that are current and hold no warning, and no `doubts` about a file. */
export function statusBadge({ diagnostics, refusal, outdated }, doubts = 0) {
  if (refusal) return h("span.badge.bad", sentence(refusal.code.replace("session_", "")));
  const { status, warnings = [] } = diagnostics ?? {};
  const tone = STATUSES[status]?.[0] ?? "neutral";
  if (warnings.length + doubts) {
    const text = `${sentence(status)} · ${counted(warnings.length + doubts, "warning")}`;
    return h("span.badge.warned", { class: warningTone(status) }, text);
  }
  if (!diagnostics || (outdated && tone === "good")) return h("span.badge.neutral", "Checking…");
  return h(`span.badge.${tone}`, sentence(status));
}

/** For a table of sessions. Each warning leads to the page that gives its remedy. */
export function statusCell(name, reading) {
  const flag = ({ code }) => h("a.flag", { href: sessionLink(name) }, warningTitle(code));
  return h("td.status", statusBadge(reading), reading.diagnostics?.warnings.map(flag));
}

export const warningTone = (status) => (status === "diverging" ? "bad" : "caution");

export function verdict({ diagnostics: { status, warnings }, outdated }, doubts) {
  if (status !== "converged") return STATUSES[status]?.[1];
  if (warnings.length + doubts)
    return "The estimate has settled, but may mislead for the reasons below.";
  return outdated ? "There is new data, which has yet to be checked." : STATUSES.converged[1];
}
