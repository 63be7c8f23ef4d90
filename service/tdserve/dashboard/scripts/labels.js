// Users' labels, shown so that different ones look different and none disturbs its neighbours.

import { h } from "./dom.js";

const LONGEST = 80;
const KEPT_AT_EACH_END = 32;
// Controls, spaces but the plain one, and letters without ink. What joins an emoji is seen in it.
const INKLESS =
  /(?! |(?<=[\p{Extended_Pictographic}\p{Emoji_Modifier}]\uFE0F?)[\u200D\uFE0F])[\p{Cc}\p{Cf}\p{Z}\p{Default_Ignorable_Code_Point}\u2800]/gu;

/** With unseen characters by their numbers, and in quotes if it has a space at an end. */
export function spelt(text) {
  const hex = (character) => character.codePointAt(0).toString(16).toUpperCase().padStart(4, "0");
  const seen = text.replace(INKLESS, (character) => `‹U+${hex(character)}›`);
  return /^ | $|^$/.test(seen) ? `“${seen}”` : seen;
}

/** `bdi` keeps right-to-left text from reordering what stands beside it. */
export function label(text) {
  return h("bdi", spelt(text));
}

/** For a table's cell. A very long label loses its middle, since such labels differ at an end. */
export function shortLabel(text) {
  const characters = [...text];
  if (characters.length <= LONGEST) return label(text);
  characters.splice(KEPT_AT_EACH_END, characters.length - 2 * KEPT_AT_EACH_END, "…");
  return h("bdi", { title: spelt(text) }, spelt(characters.join("")));
}
