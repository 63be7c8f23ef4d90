// What the forms that create a session have in common.

import { Refusal } from "./api.js";
import { h } from "./dom.js";

const NAME = /^[A-Za-z0-9][A-Za-z0-9._-]{0,127}$/;
export const NAME_RULE =
  "It starts with a letter or digit, and has up to 128 of a–z, A–Z, 0–9, “.”, “-” and “_”.";

/** A name such as `..` would change the address before the server could refuse it. */
export function checkName(name) {
  const detail = `That cannot be a session’s name. ${NAME_RULE}`;
  if (!NAME.test(name)) throw new Refusal({ code: "invalid_request", detail });
}

export function input(attributes) {
  return h("input", {
    autocomplete: "off",
    autocapitalize: "off",
    spellcheck: "false",
    ...attributes,
  });
}

/** `titles` is by value. */
export function options(titles) {
  return Object.entries(titles).map(([value, title]) => h("option", { value }, title));
}
