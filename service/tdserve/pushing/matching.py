"""The columns that an option's text stands for."""

import re
from collections.abc import Sequence
from fnmatch import fnmatchcase

from tdserve.errors import InvalidData, InvalidRequest
from tdserve.formats.names import listed, plain
from tdserve.pushing.options import FLAG_OF_ROLE

Names = tuple[str, ...]

NEXT = re.compile(r"^next[\s_./-]*|[\s_.-]*next$", re.IGNORECASE)
_SEVERAL = ("obs", "next_obs", "episode", "next_action_probs", "action_probs")
_RANGE = re.compile(r"(.+)\.\.(.+)")


def option(role: str) -> str:
    return f"--{FLAG_OF_ROLE.get(role, role).replace('_', '-')}"


def split(text: str) -> list[str]:
    """At its commas, other than those after a backslash, which are part of a name."""
    return [part.replace("\\,", ",") for part in re.split(r"(?<!\\),", text)]


def find(role: str, text: str, names: Names) -> Names:
    """Empty text says that the role has none."""
    found: list[str] = []
    for pattern in [text] if text in names else filter(None, split(text)):
        found += _span(role, pattern, names) or _matching(role, pattern, names)
    if len(found) > 1 and role not in _SEVERAL:
        raise InvalidRequest(f"{option(role)} takes one column, not {listed(found)}.")
    return tuple(found)


def _span(role: str, pattern: str, names: Names) -> Sequence[str]:
    """`c3..c26` is those two columns and all between them."""
    if not (ends := _RANGE.fullmatch(pattern)) or any(matches(name, pattern) for name in names):
        return ()
    first, last = sorted(names.index(_matching(role, end, names)[0]) for end in ends.groups())
    return names[first : last + 1]


def _matching(role: str, pattern: str, names: Names) -> list[str]:
    found = [name for name in names if name == pattern]
    found = found or [name for name in names if matches(name, pattern)]
    if not found:
        raise InvalidData(f"{option(role)} names {pattern!r}, but the columns are {listed(names)}.")
    if len(found) > 1 and (len(set(found)) < len(found) or "*" not in pattern):
        raise InvalidData(f"{option(role)} could mean any of {listed(found)}. Rename them.")
    return sorted(found, key=_numeric_order)


def patterns(text: str) -> set[str]:
    """All that an option's text could name before the columns are known."""
    parts = split(text)
    return {text, *parts, *(end for part in parts for end in part.split(".."))}


def with_twins(obs: Names, names: Names) -> dict[str, Names]:
    """Both roles, where each of the `obs` columns has a twin such as `next_x` or `x_next`."""
    twins = {plain(NEXT.sub("", name)): name for name in names if NEXT.search(name)}
    own = tuple(name for name in obs if name not in twins.values())  # `x*` matches both.
    if not own or not all(plain(name) in twins for name in own):
        return {}
    return {"obs": own, "next_obs": tuple(twins[plain(name)] for name in own)}


def matches(name: str, pattern: str) -> bool:
    if "*" in pattern:
        return fnmatchcase(name.casefold(), pattern.strip().casefold().replace("[", "[[]"))
    return bool(pattern) and plain(name) == plain(pattern)


def _numeric_order(name: str) -> str:
    return re.sub(r"[0-9]+", lambda digits: digits[0].zfill(12), name)
