// What a session with no data shows: how to give it some.

import { h } from "../dom.js";
import { card, codeBlock, SERVER } from "../widgets.js";

export function feeding(name) {
  const reference = h("a", { href: "docs#send_transitions" }, "post transitions");
  return card(
    "This session is waiting for data",
    null,
    h("p.muted.intro", "Push a log from the command line, or ", reference, " as they happen."),
    codeBlock(`tdserve push ${name} log.csv --url ${SERVER}`),
  );
}
