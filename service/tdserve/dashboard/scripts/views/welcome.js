// What a server with no sessions shows: how to make one.

import { h } from "../dom.js";
import { currentKey } from "../key.js";
import { codeBlock, SERVER } from "../widgets.js";

export function welcome() {
  const key = currentKey() ? `  -H "Authorization: Bearer $TDSERVE_API_KEY" \\\n` : "";
  const way = (title, text, command) =>
    h("li", h("div", h("h3", title), h("p", text)), codeBlock(command));
  return h(
    "section.card.welcome",
    h("h2", "No sessions yet"),
    h(
      "p",
      "A session learns what each state is worth from the transitions that you send it. Make one, and it appears here.",
    ),
    h(
      "ul",
      way(
        "Watch a demo",
        "TD, averaged TD and CTD learn a known answer.",
        `tdserve demo --url ${SERVER}`,
      ),
      way(
        "Push a file",
        "CSV, Parquet, Arrow or JSON.",
        `tdserve push first transitions.csv --discount 0.9 \\\n  --url ${SERVER}`,
      ),
      way(
        "Use the API",
        ["Then post transitions, as ", h("a", { href: "docs" }, "the reference"), " shows."],
        `curl -X PUT ${SERVER}/v1/sessions/first \\\n${key}  -d '{"discount": 0.9, "features": 3}'`,
      ),
    ),
  );
}
