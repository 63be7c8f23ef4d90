// Small pieces that several views share.

import { h, patch } from "./dom.js";
import { count } from "./format.js";

/** The server's address, with any path prefix and no final slash. */
export const SERVER = new URL(".", location.href).href.slice(0, -1);

export function card(title, tools, ...body) {
  return h("section.card", { "aria-label": title }, h("header", h("h2", title), tools), body);
}

export function retitle(card, title) {
  card.setAttribute("aria-label", title);
  patch(card.querySelector("h2"), title);
}

export function notice(tone, title, ...body) {
  return h(`div.notice.${tone}`, h("strong", title), h("p", body));
}

/** Unlike `disabled`, `aria-disabled` lets a button keep the focus when it is switched off. */
export function button(selector, label, action, attributes = {}) {
  const state = { type: "button", "aria-disabled": !action && "true", onclick: action || null };
  return h(selector, { ...state, ...attributes }, label);
}

/** `turn(-1)` or `turn(1)` is called to change the page. */
export function pager({ offset, shown, total, more = offset + shown < total }, turn) {
  return (
    (offset > 0 || more) &&
    h(
      "div.pager",
      h("span", `${count(offset + 1)}–${count(offset + shown)} of ${count(total)}`),
      button("button", "Previous", offset > 0 && (() => turn(-1))),
      button("button", "Next", more && (() => turn(1))),
    )
  );
}

export function codeBlock(text) {
  async function copy({ currentTarget }) {
    await navigator.clipboard.writeText(text);
    currentTarget.textContent = "Copied";
    setTimeout(() => (currentTarget.textContent = "Copy"), 1500);
  }
  // Browsers offer the clipboard only over HTTPS or on localhost.
  const copier = navigator.clipboard && button("button.quiet", "Copy", copy);
  return h("div.code", h("pre", text), copier);
}

/** Resolves to whether the user agreed. Cancel has the focus, so a stray Enter does no harm. */
export function confirmed(question, consequence, verb) {
  const dialog = h(
    "dialog.card",
    { "aria-label": question },
    h("h2", question),
    h("p", consequence),
    h(
      "footer",
      button("button", "Cancel", () => dialog.close(), { autofocus: true }),
      button("button.danger", verb, () => dialog.close("yes")),
    ),
  );
  // Inside the view, so that leaving the view takes the question away too.
  document.querySelector("#view").append(dialog);
  dialog.showModal();
  return new Promise((resolve) => {
    dialog.onclose = () => {
      dialog.remove();
      resolve(dialog.returnValue === "yes");
    };
  });
}
