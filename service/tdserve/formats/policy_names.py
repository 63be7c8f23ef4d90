"""The columns that tell of the policy to be valued.

They stand apart from `ROLES`, and are looked for only among the columns that those leave over, and
only in a session that asks for them. To any other they are names like the rest.
"""

import re
from collections.abc import Mapping, Sequence
from functools import lru_cache

from tdserve.arrays import Policy
from tdserve.errors import InvalidData
from tdserve.formats.names import Layout, are_short, listed, plain, shortened
from tdserve.formats.roles import POLICY_ROLES

OF_RATIOS = ("ratio", "target_prob", "action_prob", "action_logp")
_OF_ACTIONS = {
    "transitions": ("action", "next_action", "next_action_probs"),
    "events": ("action", "action_probs", "next_action", "next_action_probs"),
    "query": ("action", "action_probs"),
}

_BY_SPELLING = {word: role for role, words in POLICY_ROLES.items() for word in words.split()}
# `next_action_probs_0`, `nextActionProbs[0]` or `action_probs.left`.
_PART = re.compile(r"(?is)(next[\s_.-]*)?action[\s_.-]*probs(?:\[(.+)\]|[\s_.-]?(.+))")
_NUMBER = re.compile(r"[0-9]{1,9}")


def policy_roles(policy: Policy, rows: str) -> tuple[str, ...]:
    """Those that a session reads in `"transitions"`, `"events"` or a `"query"`."""
    if policy.actions:
        return _OF_ACTIONS[rows]
    return OF_RATIOS if policy.ratios and rows != "query" else ()


def policy_role(name: str, actions: Sequence[str] = ()) -> str | None:
    """The role that a name stands for, in whole or as one action's probability."""
    return _role_and_part(name, actions)[0]


def with_policy(
    layout: Layout, policy: Policy, rows: str, chosen: Mapping[str, Sequence[str]] = {}
) -> Layout:
    """Give each role that the session reads the columns `chosen`, or those named for it."""
    if not (roles := policy_roles(policy, rows)):
        return layout
    taken = {name for names in chosen.values() for name in names}
    free = tuple(name for name in layout.ignored if name not in taken)
    find = _remembered if are_short(free) else _find
    found = find(free, tuple(role for role in roles if role not in chosen), policy.actions)
    columns = {role: tuple(chosen.get(role, found.get(role, ()))) for role in roles}
    used = {name for names in columns.values() for name in names}
    ignored = tuple(name for name in layout.ignored if name not in used)
    return Layout(layout.columns | columns, ignored)


def _role_and_part(name: str, actions: Sequence[str]) -> tuple[str | None, str | None]:
    if role := _BY_SPELLING.get(plain(name)):
        return role, None
    if match := _PART.fullmatch(name.strip()):
        part = match[2] or match[3]
        if _NUMBER.fullmatch(part) or part in actions:
            return "next_action_probs" if match[1] else "action_probs", part
    return None, None


def _find(
    names: tuple[str, ...], roles: tuple[str, ...], actions: tuple[str, ...]
) -> dict[str, tuple[str, ...]]:
    found: dict[str, dict[str | None, str]] = {}
    for name in names:
        role, part = _role_and_part(name, actions)
        if role is None or role not in roles:
            continue
        parts = found.setdefault(role, {})
        if parts and (part is None or part in parts or None in parts):
            pair = (parts.get(part) or next(iter(parts.values())), name)
            raise InvalidData(
                f"The columns {listed(pair)} both stand for {role}. Rename or drop one of them.",
                column=shortened(name),
            )
        parts[part] = name
    return {role: _in_order(role, parts, actions) for role, parts in found.items()}


_remembered = lru_cache(64)(_find)


def _in_order(role: str, parts: dict[str | None, str], actions: tuple[str, ...]) -> tuple[str, ...]:
    """One column, or one for each action: by its label, or by its place from 0 or from 1."""
    if None in parts:
        return (parts[None],)
    orders = [tuple(map(parts.get, actions))]
    numbered = {int(p): name for p, name in parts.items() if p and _NUMBER.fullmatch(p)}
    orders += [tuple(numbered.get(start + n) for n in range(len(actions))) for start in (0, 1)]
    readings = {tuple(filter(None, order)) for order in orders if None not in order}
    names = list(parts.values())
    if len(names) != len(actions) or not readings:
        raise InvalidData(
            f"The columns {listed(names)} are not one for each of the actions {listed(actions)}. "
            f"Number them from '{role}_0' to '{role}_{len(actions) - 1}'.",
            column=shortened(names[-1]),
        )
    if len(readings) > 1:
        raise InvalidData(
            f"The numbers in {listed(names)} could be the actions' labels, or their places in "
            f"{listed(actions)}. Send one column {role!r}, of lists in that order.",
            column=shortened(names[0]),
        )
    return readings.pop()
