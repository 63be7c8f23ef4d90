"""The server's spellings of columns, and which of a frame's columns make an observation."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any

from tdserve_client.errors import InvalidData

_OBS = "obs observation observations state states s feature features"
# Those roles that the client acts on. A test compares them with the server's.
SPELLINGS = {
    "obs": _OBS,
    "next_obs": "sp s' newobs newstate " + " ".join(f"next{s} {s}next" for s in _OBS.split()),
    "reward": "reward rewards r",
    "terminated": "terminated terminateds termination terminations terminal terminals "
    "isterminal isterminated",
    "done": "done dones isdone",
    "truncated": "truncated truncateds truncation truncations timeout timeouts istruncated",
    "discount": "discount discounts",
    "episode": "episode episodes episodeid epsid trajectory envid",
    "time": "time",
}
OBSERVATIONS = ("obs", "next_obs")
CHANCES = ("next_action_probs", "action_probs")

_BY_SPELLING = {word: role for role, words in SPELLINGS.items() for word in words.split()}
_COMPONENT = re.compile(r"(\D{3,32}?|\D{1,2}[_.\[ ])\[?([0-9]{1,9})\]?")


@lru_cache(4096)
def plain(name: str) -> str:
    return re.sub(r"[\s_.\-\ufeff]+", "", name).casefold()


def role_of(name: str) -> str | None:
    """The role of a column that plays it alone, and not as one part of a vector."""
    return _BY_SPELLING.get(plain(name))


def field_names(features: Mapping[str, Any]) -> list[str]:
    """A record's fields or a vector's names; none for a session that goes by position."""
    return list(features.get("fields") or features.get("names") or ())


def as_fields(names: Sequence[str], wanted: Sequence[str], role: str) -> list[str | None]:
    """The column for each of the session's names. For `next_obs`, `next_x` comes before `x`."""
    if role == "next_obs":
        others = list(set(names).difference(wanted))
        for form in ("next_{}", "{}_next"):
            if any(nexts := _matched(others, [form.format(name) for name in wanted])):
                return nexts
    return _matched(names, wanted)


def _matched(names: Sequence[str], wanted: Sequence[str]) -> list[str | None]:
    """Case and punctuation may differ, unless they are what tells two names apart."""
    exact = set(names).intersection(wanted)
    rivals = Counter(plain(name) for name in {*names, *wanted} - exact)
    loose = {plain(name): name for name in set(names) - exact if rivals[plain(name)] == 2}
    return [name if name in exact else loose.get(plain(name)) for name in wanted]


def as_role(names: Sequence[str], role: str, *, strict: bool) -> list[str]:
    """The columns that the server would read in this role, in its order.

    Failing those, the other observation's: a frame of next states may be valued, or be a shifted
    copy of the frame of states. If they make no single observation, `strict` raises.
    """
    parts = [(name, part) for name in names if (part := _part(name))]
    parts = [(name, part) for name, part in parts if part[0] == role] or parts
    found = [name for name, _ in sorted(parts, key=lambda pair: pair[1][2])]
    numbers = sorted(number for _, (_, _, number) in parts)
    is_run = numbers in (list(range(start, start + len(parts))) for start in (0, 1))
    if numbers == [-1] or (is_run and len({stem for _, (_, stem, _) in parts}) <= 1):
        return found
    if not strict:
        return []
    raise InvalidData(
        f"The columns {listed(found)} do not make one observation. Keep one column, or number "
        "the parts of a vector from 0 with no gaps.",
        column=role,
    )


@lru_cache(4096)
def _part(name: str) -> tuple[str, str, int] | None:
    """The observation that a column belongs to, its stem, and its number or else −1."""
    match = _COMPONENT.fullmatch(name.strip())
    stem, number = (match[1].rstrip("["), int(match[2])) if match else (name, -1)
    role = role_of(stem)
    return (role, plain(stem), number) if role in OBSERVATIONS else None


def action_columns(names: Sequence[str]) -> list[str]:
    """The columns that may say which action to value, or with what probabilities."""
    return [name for name in names if re.fullmatch(r"actions?|actionprobs.*", plain(name))]


def listed(names: Sequence[str]) -> str:
    shown = ", ".join(f"{name!r:.60}" for name in names[:12])
    return shown if len(names) <= 12 else f"{shown} and {len(names) - 12} more"
