// The `tdserve push` that does what the page would.

import { SERVER } from "../widgets.js";

export const FLAG = /(--[a-z][a-z-]*)/g;
export const flag = (option) => `--${option.replaceAll("_", "-")}`;

export function pushCommand(session, filename, options) {
  const words = Object.entries({ ...options, url: SERVER }).map(([option, value]) =>
    value === true ? flag(option) : `${flag(option)} ${quoted(value)}`,
  );
  const path = filename.replace(/^-/, "./-");
  return ["tdserve push", quoted(session), quoted(path), ...words].join(" ");
}

/** For a POSIX shell. Control characters are spelt out, so that pasting them types nothing. */
function quoted(text) {
  if (/^[\w.,:/@%+-]+$/.test(text)) return text;
  const octal = (byte) => `\\${byte.toString(8).padStart(3, "0")}`;
  const spelt = (unseen) => `'$'${[...new TextEncoder().encode(unseen)].map(octal).join("")}''`;
  return `'${text.replaceAll("'", "'\\''").replace(/[\p{Cc}\p{Cf}]+/gu, spelt)}'`;
}
