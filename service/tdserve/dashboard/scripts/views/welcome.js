// What a server with no sessions shows: how to make one.

import { h } from "../dom.js";
import { currentKey } from "../key.js";
import { CREATION_LINK, UPLOAD_LINK } from "../links.js";
import { codeBlock, SERVER } from "../widgets.js";

export function welcome() {
  const key = currentKey() ? `  -H "Authorization: Bearer $TDSERVE_API_KEY" \\\n` : "";
  const way = (title, text, command) =>
    h("li", h("div", h("h3", title), h("p", text)), codeBlock(command));
  const reference = h("a", { href: "docs" }, "the reference");
  return h(
    "section.card.welcome",
    h("h2", "Find out what each state is worth"),
    h(
      "p",
      "Give tdserve a log of what happened and what it earned. It estimates the reward to expect from each state on, with an interval, and warns you where the data misleads.",
    ),
    h("a.button.primary.large", { href: UPLOAD_LINK }, "Value a log file"),
    h(
      "ul",
      way(
        "Watch a demo",
        "TD, averaged TD and CTD learn a known answer.",
        `tdserve demo --url ${SERVER}`,
      ),
      way(
        "Push from the command line",
        "For a file of any size, or a log that grows.",
        `tdserve push first transitions.csv --discount 0.9 \\\n  --url ${SERVER}`,
      ),
      way(
        "Stream from your program",
        [
          h("a", { href: CREATION_LINK }, "Create a session"),
          ", then post transitions as ",
          reference,
          " shows.",
        ],
        `curl -X PUT ${SERVER}/v1/sessions/first \\\n${key}  -d '{"discount": 0.9, "features": 3}'`,
      ),
    ),
  );
}
