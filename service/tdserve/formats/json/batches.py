"""Objects that each hold many rows: RLlib's batches, and whole episodes."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice
from typing import Any

from tdserve.errors import InvalidData, MalformedBody, Problem, at_line
from tdserve.formats.files import UNUSED_REWARDS, Cast
from tdserve.formats.json.slices import Array
from tdserve.formats.json.tables import record_tables
from tdserve.formats.json.values import ABSENT
from tdserve.formats.names import Wanted, listed, role_of, shortened
from tdserve.formats.table import Table

Members = dict[str, Any]

POLICIES = "policy_batches"
# The columns that say which object, and which of its policies, a row came from.
_BATCH, _POLICY = "batch", "policy"
# An LZ4 frame's magic number, in base64.
_PACKED = "BCJNG"

_UNPARTED = (
    "Each object holds several rows, with no id, end flag or next observation, so its last row is "
    f"paired with the next object's first. If each is an episode, use --episode {_BATCH}."
)
_UNFLAGGED = (
    "Each episode has one more observation than rewards, and no flag says how it ended, so its "
    "last observation is valued like any other. If that is an end, name it in --terminal-states, "
    "or give the episode 'terminated': true."
)
_ONE_STEP = (
    "Each reward is a list of one number, so a list of two beside it was read as an observation "
    "and the next. If that is one vector, save each reward as a plain number."
)


def refuse_packed(name: str, value: object) -> None:
    if isinstance(value, str) and value.startswith(_PACKED):
        raise MalformedBody(
            "RLlib compressed this column as a pickle, which could run code if it were read. "
            "Write the file again with `config.offline_data(output_compress_columns=[])`.",
            column=shortened(name),
        )


def count_rows(members: Members, wanted: Wanted, cast: Cast) -> int | None:
    """How many rows an object of columns has, or None if it is one row."""
    used = {
        name: value for name, value in members.items() if wanted(name) and cast.kind(name) != "id"
    }
    nested = (
        value
        for outer, inner in members.items()
        if type(inner) is dict
        for name, value in inner.items()
        if cast.plays(name, "reward") or cast.plays(f"{outer}.{name}", "reward")
    )
    rewards = [value for name, value in members.items() if cast.plays(name, "reward")]
    if rewards := rewards or list(nested):
        # One row may have a list of rewards too, beside the one that is used.
        lone = [name for name, value in used.items() if not _is_column(value)]
        obs = [name in lone for name in used if cast.plays(name, "obs")]
        is_one = (obs and all(obs)) or (lone and len(used) - len(lone) < 2)
        return None if is_one or not all(map(_is_list, rewards)) else len(rewards[0])
    # With no reward to go by, a list of numbers could be a vector, but other lists cannot.
    if not all(map(_is_list, used.values())):
        return None
    for name, value in used.items():
        if cast.kind(name) == "flag" or (
            type(value) is list and {str, list} & set(map(type, value))
        ):
            return min(map(len, used.values()))
    return None


def count_wanted(names: Iterable[str], wanted: Wanted) -> int:
    """Keys that number rows do not count, though a query or `--reward 1` may want them."""
    return sum(wanted(name) for name in islice(names, 1000) if not name.isdecimal())


class Batches:
    """Spreads such objects into rows, and lets those that are one row through as they are."""

    def __init__(self, wanted: Wanted, cast: Cast) -> None:
        self._wanted, self._cast = wanted, cast
        self._count = 0
        self._vector_sizes: set[int] = set()
        self._runs_on = False
        """Whether nothing parts the last object's rows from those that follow."""
        self._policies: dict[str, None] = {}
        self._notes: dict[str, None] = {}
        self._doubts: dict[str, None] = {}

    def tables(self, objects: list[Any], lines: Sequence[int] | None) -> Iterator[Table]:
        if not (self._count or (objects and self._parts(objects[0]))):
            yield from record_tables(objects, lines)
            return
        rows: list[Any] = []
        places: list[int] = []
        longest = 0
        for index, members in enumerate(objects):
            try:
                spread = self._rows(members)
            except Problem as problem:
                raise at_line(problem, lines[index]) if lines else problem from None
            rows += spread
            places += [lines[index]] * len(spread) if lines else []
            longest = max(longest, len(spread))
        doubts = [doubt for doubt in self._doubts if doubt != _ONE_STEP or longest == 1]
        if self._cast.is_paid and len(self._vector_sizes) == 1 and min(self._vector_sizes) > 1:
            doubts.append(UNUSED_REWARDS)
        if len(self._policies) > 1 and not self._wanted(_POLICY):
            doubts.append(
                f"The rows of the policies {listed(self._policies)} are valued as one. To value "
                f"one of them, choose it by the column {_POLICY!r} with --sql."
            )
        for table in record_tables(rows, places or None):
            yield table._replace(notes=tuple(self._notes), doubts=tuple(doubts))

    def _parts(self, members: Any) -> list[tuple[Members, int]]:
        """The objects of columns in one object, each with its number of rows."""
        if type(members) is not dict:
            return self._parts({"": members}) if type(members) is list else []
        if type(policies := members.get(POLICIES)) is dict:
            self._policies |= dict.fromkeys(policies)
            named = (b | {_POLICY: name} for name, b in policies.items() if type(b) is dict)
            return [part for batch in named for part in self._parts(batch)]
        if (rows := count_rows(members, self._wanted, self._cast)) is not None:
            return [(members, rows)]
        cast = self._cast
        if any(cast.plays(name, "obs") for name in members):
            return []
        for name, steps in members.items():
            if type(steps) is list and steps and all(type(step) is dict for step in steps):
                keys = dict.fromkeys(chain.from_iterable(steps))
                outer = (key for key in members if key != name and cast.kind(key) != "id")
                if count_wanted(keys, self._wanted) > count_wanted(outer, self._wanted):
                    rest = {key: value for key, value in members.items() if key != name}
                    columns = {key: [step.get(key, ABSENT) for step in steps] for key in keys}
                    return [(rest | columns, len(steps))]
        return []

    def _rows(self, members: Any) -> list[Any]:
        if not (parts := self._parts(members)):
            return [members]
        self._count += 1
        if self._runs_on:
            self._doubts[_UNPARTED] = None
        rows = []
        for part, length in parts:
            self._vector_sizes.add(length if _may_be_one_row(part, self._cast) else 0)
            columns = self._columns(part, length) if length else {}
            rows += [
                dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)
            ]
        return rows

    def _columns(self, members: Members, rows: int) -> dict[str, list[Any]]:
        columns: dict[str, list[Any]] = {}
        cast = self._cast
        has_next = "next" in members or any(cast.plays(name, "next_obs") for name in members)
        for name, member in members.items():
            if self._wanted(name):
                refuse_packed(name, member)
            cells = _as_cells(name, member, rows, cast)
            if len(cells) == rows:
                columns[name] = cells
            elif not self._wanted(name):
                columns[name] = [None] * rows
            elif (
                len(cells) == rows + 1
                and not has_next
                and cast.kind(name) in (None, "observation", "time")
            ):
                after = "next_obs" if role_of(name) == ("obs", None) else f"next_{name}"
                columns[name], columns[after] = cells[:-1], cells[1:]
                self._notes[
                    f"{listed([name])} has one more entry than there are rewards, so each entry "
                    f"is also {listed([after])} for the row before."
                ] = None
                if rows == 1 and type(cells[0]) in (int, float):
                    self._doubts[_ONE_STEP] = None
            else:
                raise InvalidData(
                    f"The column has length {len(cells)}, but the rewards have length {rows}. Give "
                    "every column one entry for each row, or a single row a plain number as its "
                    "reward.",
                    column=shortened(name),
                )
        used = {name: cells for name, cells in columns.items() if self._wanted(name)}
        flags = [
            c[-1] for name, c in used.items() if cast.kind(name) == "flag" or type(c[-1]) is bool
        ]
        if len(columns) > len(members):
            has_next = True
            if not flags:
                self._doubts[_UNFLAGGED] = None
        has_id = any(cast.plays(name, "episode") for name in members) or any(
            not cast.kind(name) and _may_be_id(cells) for name, cells in used.items()
        )
        if not has_next and _BATCH not in members:
            cast.added_ids.add(_BATCH)
        self._runs_on = not (has_next or has_id or any(flags) or self._wanted(_BATCH))
        return columns if has_next else {_BATCH: [self._count] * rows} | columns


def _as_cells(name: str, member: Any, rows: int, cast: Cast) -> list[Any]:
    """A lone value holds for every row, but a lone flag says how the last one ends."""
    if type(member) is list:
        return member
    if type(member) is dict and member:
        inner = [_as_cells(key, value, rows, cast) for key, value in member.items()]
        if len(set(map(len, inner))) > 1:
            inner = [cells if len(cells) == rows else [None] * rows for cells in inner]
        return [dict(zip(member, row, strict=True)) for row in zip(*inner, strict=True)]
    return [False] * (rows - 1) + [member] if cast.kind(name) == "flag" else [member] * rows


def _may_be_one_row(members: Members, cast: Cast) -> bool:
    """Whether, but for its rewards, it has only a vector and lone flags."""
    lists = {name: value for name, value in members.items() if type(value) is list}
    obs = [value for name, value in lists.items() if cast.plays(name, "obs")]
    is_vector = len(obs) == 1 and all(type(entry) in (int, float) for entry in obs[0])
    has_rewards = any(cast.plays(name, "reward") for name in lists)
    return is_vector and has_rewards and "flag" not in map(cast.kind, lists)


def _may_be_id(cells: list[Any]) -> bool:
    return type(cells[0]) in (int, str) and cells.count(cells[0]) == len(cells)


def _is_column(value: object) -> bool:
    return isinstance(value, list | Array | dict) or str(value).startswith(_PACKED)


def _is_list(value: object) -> bool:
    return isinstance(value, list | Array)
