"""Which columns tell of the policy to be valued, and what to say where some seem to be missed."""

import re
from collections.abc import Iterator, Mapping

from tdserve.arrays import Policy
from tdserve.errors import InvalidData, InvalidRequest
from tdserve.formats.names import Layout, listed, plain
from tdserve.formats.policy_names import OF_RATIOS, policy_role, policy_roles, with_policy
from tdserve.formats.roles import OBSERVATIONS, POLICY_ROLES
from tdserve.pushing.matching import Names, option, split, with_twins

NEXT_CHOICE = ("next_action", "next_action_probs")
PROBS = ("next_action_probs", "action_probs")

# Logs have an `action` or an `action_prob` whatever they are for. These have one purpose.
_TELLING = ("ratio", "target_prob", *NEXT_CHOICE)
# A column that an option names is not overruled by one that only has the usual name.
_RIVALS = {
    "target_prob": ("ratio",),
    "action_prob": ("ratio",),
    "action_logp": ("ratio", "action_prob"),
    "next_action": ("next_action_probs",),
    "next_action_probs": ("next_action",),
    "action_probs": NEXT_CHOICE,
}


def roles_of(policy: Policy) -> Names:
    """`push` follows episodes itself, so it can use all that events may have."""
    return policy_roles(policy, "events")


def with_policy_columns(layout: Layout, policy: Policy, named: Mapping[str, Names]) -> Layout:
    chosen = {role: named[role] for role in roles_of(policy) if role in named}
    if policy.actions:
        layout = Layout(layout.columns, without_members(layout.ignored))
    return with_policy(layout, policy, "events", chosen)


def without_members(names: Names) -> Names:
    """A file's objects also give a column for each member, which here would be a second copy."""
    stems = tuple(f"{name}." for name in names if policy_role(name) in PROBS)
    return tuple(name for name in names if not name.startswith(stems))


def check_options(columns: Mapping[str, str], policy: Policy) -> None:
    for role in POLICY_ROLES:
        if columns.get(role) and role not in roles_of(policy):
            raise InvalidRequest(
                f"{option(role)} is for a session with {_setting(role)}. Add that, and push to a "
                "new session if this one exists."
            )


def completed(
    named: dict[str, Names], texts: Mapping[str, str], names: Names, policy: Policy
) -> dict[str, Names]:
    """What options have `named`, with the action's twin, and each probability in its place."""
    if not (roles := roles_of(policy)):
        return named
    named = dict(named)
    for role, rivals in _RIVALS.items():
        if named.get(role):
            named = dict.fromkeys(rivals, ()) | named
    is_spelt = any(policy_role(name, policy.actions) in NEXT_CHOICE for name in names)
    if not is_spelt and (twins := with_twins(named.get("action", ()), names)):
        named.setdefault("next_action", twins["next_obs"])
    for role in named.keys() & PROBS:
        named[role] = _in_order(role, texts.get(role, ""), named[role], policy.actions)
    own = {name for role in roles for name in named.get(role, ())}
    own |= {name for name in names if policy_role(name, policy.actions) in roles}
    # A pattern or a range is not meant to take them into the observation.
    for role in named.keys() & OBSERVATIONS:
        spelt = set(map(plain, [texts[role], *split(texts[role])]))
        named[role] = tuple(n for n in named[role] if n not in own or plain(n) in spelt)
    return named


def _in_order(role: str, text: str, names: Names, actions: Names) -> Names:
    """A list or a range has an order of its own, but a pattern's matches have none."""
    if found := names if len(names) < 2 else by_label(names, actions):
        return found
    if "*" in text and len(names) > len(split(text)):
        for start in (0, 1):
            if found := by_label(names, tuple(str(start + n) for n in range(len(actions)))):
                return found
    elif not any(
        not _has_word(name, own) and any(_has_word(name, a) for a in actions if not a.isdigit())
        for name, own in zip(names, actions, strict=False)
    ):
        return names
    raise InvalidData(
        f"{option(role)} names {listed(names)}, which do not show which is for each of the actions "
        f"{listed(actions)}. List one column for each action, in that order."
    )


def by_label(names: Names, actions: Names) -> Names:
    """Columns such as `p_left` or `leftP`, in their actions' order. Nothing unless each has one."""
    for spell in (str, _loosely):
        spelt, labels = {spell(name): name for name in names}, list(map(spell, actions))
        for name in spelt:
            for at in re.finditer(f"(?={re.escape(labels[0])})", name):
                start, end = name[: at.start()], name[at.start() + len(labels[0]) :]
                found = tuple(spelt.get(start + label + end, "") for label in labels)
                if sorted(found) == sorted(names):
                    return found
    shortest = (min((n for n in names if _has_word(n, a)), key=len, default="") for a in actions)
    return found if sorted(found := tuple(shortest)) == sorted(names) else ()


def _loosely(text: str) -> str:
    return plain(re.sub(r"(?<![0-9])0+(?=[0-9])", "", text))


def _has_word(name: str, label: str) -> bool:
    return bool(re.search(rf"(?i)(?<![^\W_]){re.escape(label)}(?![^\W_])", name))


def require_columns(layout: Layout, policy: Policy, names: Names) -> None:
    has = {role for role, found in layout.columns.items() if found}
    if policy.actions and "action" not in has:
        raise no_action_column(names)
    if not policy.ratios or "ratio" in has:
        return
    if "target_prob" not in has:
        raise InvalidData(
            f"There is no ratio or target_prob column among {listed(names)}. Name the chance of "
            "each row's action under the policy to be valued with --target-prob, or compute it "
            "with --sql."
        )
    if not has & {"action_prob", "action_logp"}:
        raise InvalidData(
            f"There is no action_prob column among {listed(names)}. Name the chance of each row's "
            "action under the policy that acted with --action-prob or --action-logp. If that is "
            "not known, use --actions in place of --off-policy."
        )


def no_action_column(names: Names) -> InvalidData:
    return InvalidData(f"There is no action column among {listed(names)}. Name it with --action.")


def tells_of_another(layout: Layout) -> bool:
    """With actions, whether some column gives the policy to be valued."""
    return any(map(layout.columns.get, ("action_probs", *NEXT_CHOICE)))


def doubt_ignored(layout: Layout, policy: Policy, named: Mapping[str, Names]) -> Iterator[str]:
    """Where the values will be those of the policy that acted, though a column tells of another."""
    if policy.ratios or tells_of_another(layout) or any(named.get(role) == () for role in _TELLING):
        return
    for name in layout.ignored:
        if role := next((role for role in _TELLING if role == policy_role(name)), None):
            remedy = f"give {_setting(role)} for a new session"
            if policy.actions:
                remedy = "give --next-action, or --off-policy in place of --actions"
            yield (
                f"{name!r} was ignored, so the values are those of the policy that acted. If it "
                f"tells of another to be valued, {remedy}; if not, {option(role)} ''."
            )
            return


def _setting(role: str) -> str:
    return "--off-policy" if role in OF_RATIOS else "--actions"
