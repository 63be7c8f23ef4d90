// Why something that the user asked for was not done.

import { h } from "./dom.js";
import { forgetKey } from "./key.js";
import { button } from "./widgets.js";

export function complaint(error) {
  return [
    h("p.complaint", error.message),
    error.code === "read_only_key" && button("button", "Use another key", forgetKey),
  ];
}
