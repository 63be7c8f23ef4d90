// The roles that a column can have, by the names of `push`'s options, and the user's corrections.

/** `needs` is the setting that the role makes no sense without. */
export const ROLES = {
  obs: { title: "State", group: "The step", several: true },
  reward: { title: "Reward", group: "The step" },
  next_obs: { title: "Next state", group: "The step", several: true },
  episode: { title: "Episode id", group: "The episode", several: true },
  time: { title: "Time", group: "The episode" },
  terminated: { title: "Terminated", group: "The episode" },
  truncated: { title: "Truncated", group: "The episode" },
  first: { title: "First row", group: "The episode" },
  last: { title: "Last row", group: "The episode" },
  row_discount: { title: "Row’s discount", group: "Discounting" },
  discount_mask: { title: "Discount mask", group: "Discounting" },
  action: { title: "Action", group: "Action values", needs: "actions" },
  next_action: { title: "Next action", group: "Action values", needs: "actions" },
  next_action_probs: {
    title: "Next action’s chances",
    group: "Action values",
    needs: "actions",
    several: true,
  },
  action_probs: {
    title: "Action’s chances",
    group: "Action values",
    needs: "actions",
    several: true,
  },
  ratio: { title: "Importance ratio", group: "Another policy", needs: "off_policy" },
  target_prob: { title: "Target probability", group: "Another policy", needs: "off_policy" },
  action_prob: { title: "Logged probability", group: "Another policy", needs: "off_policy" },
  action_logp: { title: "Logged log-probability", group: "Another policy", needs: "off_policy" },
};

const BOUNDS = ["next_obs", "episode", "terminated", "truncated", "first", "last", "discount_mask"];
const IMPLIED = { actions: "auto", off_policy: true };

/** Only the roles that the user has touched are sent, so the server still doubts its own guesses. */
export class Casting {
  #chosen = {};
  #shown = {};
  /** For a record, the fields whose kind the user has set. */
  kinds = new Map();

  /** Takes the server's word, where it has got as far as roles. */
  hear(roles) {
    if (Object.keys(roles).length) this.#shown = { ...roles };
  }

  /** Drops what names a column that the file, as now read, lacks. True if that was a choice. */
  confineTo(columns) {
    const isGone = (name) => !columns.includes(name);
    const lost = Object.keys(this.#chosen).filter((role) => this.#chosen[role].some(isGone));
    for (const role of lost) delete this.#chosen[role];
    for (const name of [...this.kinds.keys()].filter(isGone)) this.kinds.delete(name);
    for (const [role, names] of Object.entries(this.#shown)) {
      if (names.some(isGone)) delete this.#shown[role];
    }
    return lost.length > 0;
  }

  /** Says that the file has no such column. */
  deny(role) {
    this.#chosen[role] = this.#shown[role] = [];
  }

  /** Whether each row is paired with the next, with nothing to say that an episode may end. */
  get isOneEpisode() {
    return !BOUNDS.some((role) => this.columnsOf(role).length || this.#chosen[role]);
  }

  columnsOf(role) {
    return this.#shown[role] ?? [];
  }

  roleOf(column) {
    return Object.keys(ROLES).find((role) => this.columnsOf(role).includes(column)) ?? "";
  }

  /** `columns` gives the file's order. An empty `role` leaves the column unused. */
  assign(column, role, columns) {
    const set = (key, names) => (this.#chosen[key] = this.#shown[key] = names);
    const old = this.roleOf(column);
    if (old) {
      set(
        old,
        this.columnsOf(old).filter((name) => name !== column),
      );
    }
    if (role) {
      const mates = ROLES[role].several ? this.columnsOf(role) : [];
      set(
        role,
        columns.filter((name) => name === column || mates.includes(name)),
      );
    }
    if (old === "obs") this.kinds.delete(column);
    if (this.#chosen.next_obs)
      set("next_obs", following(this.columnsOf("obs"), this.#chosen.next_obs));
  }

  /** The options that say so, to go under those that were `given` in the form. */
  options(given) {
    const chosen = Object.entries(this.#chosen);
    const needed = chosen.map(([role, names]) => names.length && ROLES[role].needs).filter(Boolean);
    const options = Object.fromEntries(needed.map((setting) => [setting, IMPLIED[setting]]));
    for (const [role, names] of chosen) options[role] = listOf(names);
    if (this.kinds.size && (given.features ?? "record") === "record") {
      const features = JSON.stringify({ kind: "record", fields: Object.fromEntries(this.kinds) });
      return { ...options, obs: listOf(this.columnsOf("obs")), ...given, features };
    }
    return { ...options, ...given };
  }
}

/** The `next` columns in the order of the states that they are named after, if each is. */
function following(states, next) {
  const words = (name) => name.match(/\p{Lu}+(?!\p{Ll})|\p{Lu}?\p{Ll}+|\p{L}+|\d+/gu) ?? [];
  const lower = (name) => words(name).map((word) => word.toLowerCase());
  const plainFirst = next.toSorted((a, b) => words(a).length - words(b).length);
  const twins = states.map((state) =>
    plainFirst.find((name) => lower(state).every((word) => lower(name).includes(word))),
  );
  return states.length === next.length && next.every((name) => twins.includes(name)) ? twins : next;
}

function listOf(names) {
  return names.map((name) => name.replaceAll(",", "\\,")).join(",");
}
