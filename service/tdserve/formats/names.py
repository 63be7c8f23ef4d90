"""Which column plays which role, under every spelling that we understand."""

import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import lru_cache
from typing import TypeAlias

from tdserve.errors import InvalidData
from tdserve.formats.roles import DONE, OBSERVATIONS, OF_TRANSITIONS, POLICY_ROLES, ROLES

_BY_SPELLING = {word: name for name, role in ROLES.items() for word in role.spellings.split()}
_PUNCTUATION = re.compile(r"[\s_.\-\ufeff]+")
# `obs_3`, `obs 3`, `obs.3`, `obs[3]` or `obs3`; but `s1` too often means "the next state".
_COMPONENT = re.compile(r"(\D{3,32}?|\D{1,2}[_.\[ ])\[?([0-9]{1,9})\]?")
_MOST_LISTED = 12


# Whether a column of this name may be read.
Wanted: TypeAlias = Callable[[str], bool]


class Layout:
    """The names of the columns in each role: none, one, or the parts of a vector or of an id.

    Every role is also an attribute. Those declared here have rules of their own.
    """

    obs: tuple[str, ...]
    reward: tuple[str, ...]
    next_obs: tuple[str, ...]
    terminated: tuple[str, ...]
    truncated: tuple[str, ...]
    episode: tuple[str, ...]
    time: tuple[str, ...]

    def __init__(self, columns: Mapping[str, tuple[str, ...]], ignored: tuple[str, ...]) -> None:
        self.columns = {role: columns.get(role, ()) for role in ROLES} | {
            role: names for role, names in columns.items() if role in POLICY_ROLES
        }
        for role, names in self.columns.items():
            setattr(self, role, names)
        self.ignored = ignored
        self.done = any(plain(name) in DONE.split() for name in self.terminated)
        """Whether `terminated` is a `done` column, which is also set on a truncated row."""
        self.notes = tuple(self._notes())

    def _notes(self) -> Iterator[str]:
        if self.ignored:
            yield f"Ignored columns: {listed(self.ignored)}."
        if self.done and self.truncated:
            done, truncated = self.terminated[0], self.truncated[0]
            yield f"Read {done!r} as terminated, except where {truncated!r} is set."
        elif self.done:
            yield (
                f"Read {self.terminated[0]!r} as terminated. If time limits set it too, add a "
                "'truncated' column so that those rows still bootstrap."
            )


def plain(name: str) -> str:
    return _PUNCTUATION.sub("", name).casefold()


def role_of(name: str) -> tuple[str, int | None] | None:
    """The role that a name stands for and, for one component of a vector, its number."""
    if role := _BY_SPELLING.get(plain(name)):
        return role, None
    if match := _COMPONENT.fullmatch(name.strip()):
        role = _BY_SPELLING.get(plain(match[1].rstrip("[")))
        if role in OBSERVATIONS:
            return role, int(match[2])
    return None


def has_role(name: str) -> bool:
    """Whether a name shows where a CSV's header is, and its column how numbers are written.

    Ids and times do not: their names are common words, and their cells only look like numbers.
    """
    return (role := role_of(name)) is not None and ROLES[role[0]].type not in ("id", "time")


def plays(name: str, role: str) -> bool:
    return (found := role_of(name)) is not None and found[0] == role


def layout_of(names: tuple[str, ...], among: tuple[str, ...] = OF_TRANSITIONS) -> Layout:
    """`find_layout`, remembered: a producer sends the same few names with every request."""
    return (_remembered if are_short(names) else find_layout)(names, among=among)


def are_short(names: tuple[str, ...]) -> bool:
    """Whether a cache may hold them. A request can bring megabytes of names."""
    return sum(map(len, names)) + len(names) < 4096


def find_layout(
    names: Sequence[str],
    chosen: Mapping[str, Sequence[str]] = {},
    among: tuple[str, ...] = OF_TRANSITIONS,
) -> Layout:
    """Give each role the columns `chosen` for it, or else those whose names stand for it.

    A column is ignored unless its role is `among` those given.
    """
    taken = {name for columns in chosen.values() for name in columns}
    wanted = set(among).difference(chosen)
    found: dict[str, list[tuple[int | None, str]]] = {}
    for name in names:
        if name not in taken and (role := role_of(name)) and role[0] in wanted:
            found.setdefault(role[0], []).append((role[1], name))
    roles = {role: _in_order(role, columns) for role, columns in found.items()}
    roles |= {role: tuple(columns) for role, columns in chosen.items()}

    used = {name for columns in roles.values() for name in columns}
    return Layout(roles, tuple(name for name in names if name not in used))


_remembered = lru_cache(256)(find_layout)


def _in_order(role: str, columns: list[tuple[int | None, str]]) -> tuple[str, ...]:
    if role == "episode" or (len(columns) == 1 and columns[0][0] is None):
        return tuple(name for _, name in columns)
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


def weights_among(names: Sequence[str]) -> str | None:
    """The column that weights a query's observations."""
    found = [name for name in names if plain(name) in ("weight", "weights")]
    if len(found) > 1:
        raise InvalidData(
            f"The columns {listed(found)} all stand for weights. Keep one.", column=found[1]
        )
    return found[0] if found else None


def missing_column(role: str, names: Sequence[str], row: int | None = None) -> InvalidData:
    among = f" among {listed(names)}" if names else ""
    detail = f"There is no {role} column{among}. {ROLES[role].advice}"
    return InvalidData(detail, row=row, column=role)


def listed(names: Iterable[str]) -> str:
    """Names as a message gives them: quoted, and cut short where they are long or many."""
    names = list(names)
    text = ", ".join(repr(shortened(name)) for name in names[:_MOST_LISTED])
    return text if len(names) <= _MOST_LISTED else f"{text} and {len(names) - _MOST_LISTED} more"


def shortened(text: str) -> str:
    """A user's text, fit to be sent back: brief, and with no lone surrogate."""
    brief = text if len(text) <= 60 else text[:57] + "..."
    return brief.encode(errors="backslashreplace").decode()
