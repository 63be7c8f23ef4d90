// Buttons that do what a doubt's options would.

import { shortLabel } from "../labels.js";
import { button } from "../widgets.js";
import { flag } from "./command.js";
import { ROLES } from "./roles.js";

/** `changed` is called once `casting` has been. */
export function answers(text, casting, columns, changed) {
  const offers = (role, value) =>
    [..." ,.;"].some((stop) => text.includes(`${flag(role)} ${value}${stop}`));
  const answer = (title, act) =>
    button("button", title, () => {
      act();
      changed();
    });
  const marks = [];
  const denials = [];
  for (const [role, { title }] of Object.entries(ROLES)) {
    for (const name of columns.filter((name) => name && offers(role, name))) {
      const caption = ["Mark ", shortLabel(name), ` as ${title}`];
      const mark = answer(caption, () => casting.assign(name, role, columns));
      if (casting.roleOf(name) !== role) marks.push(mark);
    }
    if (offers(role, "''"))
      denials.push(answer(`No column is “${title}”`, () => casting.deny(role)));
  }
  return [...marks, ...denials];
}
