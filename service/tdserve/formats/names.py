"""Which column plays which role, under every spelling that we understand."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import lru_cache
from typing import NamedTuple, TypeAlias

from tdserve.errors import InvalidData

_OBS = "obs observation observations state states s feature features"
_DONE = "done dones isdone"
# Compared without letter case, spaces or punctuation: `Next State` and `nextState` both match.
_SPELLINGS = {
    "obs": _OBS,
    "next_obs": "sp s' newobs newstate " + " ".join(f"next{s} {s}next" for s in _OBS.split()),
    "reward": "reward rewards r",
    "terminated": f"terminated terminateds termination terminations terminal terminals {_DONE} "
    "isterminal isterminated",
    "truncated": "truncated truncateds truncation truncations timeout timeouts istruncated",
    "discount": "discount discounts",
}
_ROLES = {word: role for role, words in _SPELLINGS.items() for word in words.split()}
_PUNCTUATION = re.compile(r"[\s_.\-\ufeff]+")
# `obs_3`, `obs 3`, `obs.3`, `obs[3]` or `obs3`; but `s1` too often means "the next state".
_COMPONENT = re.compile(r"(\D{3,32}?|\D{1,2}[_.\[ ])\[?([0-9]{1,9})\]?")
_MOST_LISTED = 12


# Whether a column of this name may be read.
Wanted: TypeAlias = Callable[[str], bool]


class Layout(NamedTuple):
    """The names of the columns in each role. A vector may be spread over several."""

    obs: tuple[str, ...]
    next_obs: tuple[str, ...]
    reward: str | None
    terminated: str | None
    truncated: str | None
    discount: str | None
    done: bool
    """Whether `terminated` is a `done` column, which is also set on a truncated row."""
    ignored: tuple[str, ...]
    notes: tuple[str, ...]


def plain(name: str) -> str:
    return _PUNCTUATION.sub("", name).casefold()


def role_of(name: str) -> tuple[str, int | None] | None:
    """The role that a name stands for and, for one component of a vector, its number."""
    if role := _ROLES.get(plain(name)):
        return role, None
    if match := _COMPONENT.fullmatch(name.strip()):
        role = _ROLES.get(plain(match[1].rstrip("[")))
        if role in ("obs", "next_obs"):
            return role, int(match[2])
    return None


def has_role(name: str) -> bool:
    return role_of(name) is not None


def layout_of(names: tuple[str, ...]) -> Layout:
    """`find_layout`, remembered: a producer sends the same few names with every request."""
    return _remembered(names) if sum(map(len, names)) + len(names) < 4096 else find_layout(names)


def find_layout(names: Sequence[str], chosen: Mapping[str, Sequence[str]] = {}) -> Layout:
    """Give each role the columns `chosen` for it, or else those whose names stand for it."""
    taken = {name for columns in chosen.values() for name in columns}
    found: dict[str, list[tuple[int | None, str]]] = {}
    for name in names:
        if name not in taken and (role := role_of(name)) and role[0] not in chosen:
            found.setdefault(role[0], []).append((role[1], name))
    roles = {role: _in_order(role, columns) for role, columns in found.items()}
    roles |= {role: tuple(columns) for role, columns in chosen.items()}

    used = {name for columns in roles.values() for name in columns}
    ignored = tuple(name for name in names if name not in used)
    reward, terminated, truncated, discount = (
        next(iter(roles.get(role, ())), None)
        for role in ("reward", "terminated", "truncated", "discount")
    )
    done = terminated is not None and plain(terminated) in _DONE.split()
    notes = [f"Ignored columns: {listed(ignored)}."] if ignored else []
    if done and truncated:
        notes.append(f"Read {terminated!r} as terminated, except where {truncated!r} is set.")
    elif done:
        notes.append(
            f"Read {terminated!r} as terminated. If time limits set it too, add a 'truncated' "
            "column so that those rows still bootstrap."
        )
    obs, next_obs = roles.get("obs", ()), roles.get("next_obs", ())
    return Layout(
        obs, next_obs, reward, terminated, truncated, discount, done, ignored, tuple(notes)
    )


_remembered = lru_cache(256)(find_layout)


def _in_order(role: str, columns: list[tuple[int | None, str]]) -> tuple[str, ...]:
    if len(columns) == 1 and columns[0][0] is None:
        return (columns[0][1],)
    numbered: dict[int, str] = {}
    first = columns[0][1]
    for number, name in columns:
        if number is None or number in numbered or _stem(name) != _stem(first):
            other = numbered.get(-1 if number is None else number, first)
            pair = (other, name) if numbered else (first, columns[1][1])
            raise InvalidData(
                f"The columns {listed(pair)} both stand for {role}. Rename or drop one of them.",
                column=shortened(pair[1]),
            )
        numbered[number] = name
    start = min(*numbered, 1)
    for number in range(start, start + len(numbered)):
        if number not in numbered:
            raise InvalidData(
                f"The numbered {role} columns skip {number}. Number them from 0 with no gaps.",
                column=role,
            )
    return tuple(name for _, name in sorted(numbered.items()))


def _stem(name: str) -> str:
    return plain(name).rstrip("0123456789[]")


def missing_column(role: str, names: Sequence[str]) -> InvalidData:
    advice = {
        "obs": "Name it 'obs' or 'state', or spread a vector over 'obs_0', 'obs_1', and so on.",
        "next_obs": "Name it 'next_obs' or 'next_state'; only a terminated row can do without.",
        "reward": "Name it 'reward'.",
    }
    among = f" among {listed(names)}" if names else ""
    return InvalidData(f"There is no {role} column{among}. {advice[role]}", column=role)


def listed(names: Iterable[str]) -> str:
    """Names as a message gives them: quoted, and cut short where they are long or many."""
    names = list(names)
    text = ", ".join(repr(shortened(name)) for name in names[:_MOST_LISTED])
    return text if len(names) <= _MOST_LISTED else f"{text} and {len(names) - _MOST_LISTED} more"


def shortened(text: str) -> str:
    """A user's text, fit to be sent back: brief, and with no lone surrogate."""
    brief = text if len(text) <= 60 else text[:57] + "..."
    return brief.encode(errors="backslashreplace").decode()
