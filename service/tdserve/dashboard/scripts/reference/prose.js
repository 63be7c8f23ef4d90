// The little Markdown that the spec's descriptions use: paragraphs, lists and `code`.

import { h } from "../dom.js";

export function prose(text = "") {
  const blocks = text.split(/\n\s*\n/).filter(Boolean);
  return blocks.map((block) => {
    if (!block.startsWith("- ")) return h("p", inline(block));
    return h(
      "ul",
      block
        .slice(2)
        .split("\n- ")
        .map((item) => h("li", inline(item))),
    );
  });
}

function inline(text) {
  return text.split("`").map((part, i) => (i % 2 ? h("code", part) : part));
}
