"""From a table to transitions or to events: which roles each needs, and whose a row is."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from tdserve.arrays import (
    AS_LOGGED,
    NO_EPISODE,
    Columns,
    Events,
    Flags,
    Ints,
    Observations,
    Policy,
    Shape,
)
from tdserve.errors import InvalidData, Problem
from tdserve.formats.checks import Reader, transition_reader
from tdserve.formats.fields import layout_for
from tdserve.formats.ids import UNREADABLE, combined
from tdserve.formats.json.syntax import Broken
from tdserve.formats.names import listed, missing_column, plain, plays, shortened
from tdserve.formats.policies import PolicyReader
from tdserve.formats.policy_names import with_policy
from tdserve.formats.roles import OF_EVENTS, ROLES
from tdserve.formats.table import Table, first_row
from tdserve.limits import Limits

# Which of these observations are terminal states, in a session that has any.
Terminal: TypeAlias = Callable[[Observations], Flags | None]

_NOT_AN_ID = "An episode's id must be text or a whole number."
_NOT_TRANSITIONS = (
    "An event's next observation is that of its episode's next event. To give it yourself, send "
    "the rows to …/transitions."
)


def check_transitions(
    table: Table,
    shape: Shape,
    limits: Limits,
    *,
    traced: bool,
    policy: Policy = AS_LOGGED,
    terminal: Terminal | None = None,
) -> Columns:
    """Only a `traced` session, whose θ depends on the ids, refuses those that cannot be read."""
    layout = with_policy(layout_for(table, shape), policy, "transitions")
    reader = transition_reader(table, layout, shape, limits)
    columns = reader.transitions(layout)
    if policy != AS_LOGGED:
        ends = terminal(columns.next_obs) if terminal else None
        columns = PolicyReader(reader, layout, policy).transitions(columns, ends)
    if not layout.episode:
        return columns
    episode, notes = optional_ids(reader, layout.episode, strict=traced)
    return replace(columns, episode=episode, notes=columns.notes + notes)


def check_events(
    table: Table,
    shape: Shape,
    limits: Limits,
    *,
    timed: bool,
    policy: Policy = AS_LOGGED,
    terminal: Terminal | None = None,
) -> Events:
    """A `timed` session needs the time of every event."""
    layout = with_policy(layout_for(table, shape, OF_EVENTS), policy, "events")
    reader = transition_reader(table, layout, shape, limits)
    for role in ("episode", "time") if timed else ("episode",):
        if reader.rows and not layout.columns[role]:
            raise missing_column(role, table.names, row=0)
    events = reader.events(layout, required_ids(reader, layout.episode))
    if timed and events.time is not None and (row := first_row(np.isnan(events.time))) is not None:
        detail = f"The event has no time. {ROLES['time'].advice}"
        raise InvalidData(detail, row=row, column=shortened(layout.time[0]))
    if policy != AS_LOGGED:
        ends = terminal(events.obs) if terminal else None
        events = PolicyReader(reader, layout, policy).events(events, ends)
    if any(plays(name, "next_obs") for name in layout.ignored):
        return replace(events, notes=(*events.notes, _NOT_TRANSITIONS))
    return events


def required_ids(reader: Reader, names: Sequence[str]) -> Ints:
    """Every row's episode, for which each of these columns must have a cell."""
    columns = reader.ids(names)
    for name, ids in zip(names, columns, strict=True):
        if (row := first_row(ids == NO_EPISODE)) is not None:
            detail = f"The row has no episode id. {ROLES['episode'].advice}"
            raise InvalidData(detail, row=row, column=shortened(name))
    ids, fault = _joined(names, columns)
    if fault:
        raise fault
    return ids


def optional_ids(
    reader: Reader, names: Sequence[str], *, strict: bool
) -> tuple[Ints | None, tuple[str, ...]]:
    """The episodes, and notes. Unless `strict`, a row whose id cannot be read has none."""
    try:
        ids, fault = _joined(names, reader.ids(names))
    except Problem as problem:
        if strict or isinstance(problem, Broken):
            raise
        return None, (f"Ignored {listed(names)} as episode ids. {problem.detail}",)
    if fault is None:
        return ids, ()
    if strict:
        raise fault
    note = f"Ignored episode ids in {fault.column!r} that cannot be read. {fault.detail}"
    return np.where(ids == UNREADABLE, NO_EPISODE, ids), (note,)


def _joined(names: Sequence[str], columns: Sequence[Ints]) -> tuple[Ints, InvalidData | None]:
    """One id for each row, and what is wrong with one that is `UNREADABLE`."""
    by_name: dict[str, Ints] = {}
    fault = None
    for name, ids in zip(names, columns, strict=True):
        if (row := first_row(ids == UNREADABLE)) is not None:
            fault = fault or InvalidData(_NOT_AN_ID, row=row, column=shortened(name))
        if (twin := by_name.get(plain(name))) is not None:  # Rows may each spell it their own way.
            both = (ids != NO_EPISODE) & (twin != NO_EPISODE)
            if (row := first_row(both)) is not None:
                detail = f"Two columns are called {listed([name])}. Rename or drop one of them."
                fault = fault or InvalidData(detail, row=row, column=shortened(name))
            ids = np.where(both, UNREADABLE, np.maximum(ids, twin))
        by_name[plain(name)] = ids
    if len(by_name) > 1:
        return combined(by_name), fault
    return next(iter(by_name.values()), np.empty(0, np.int64)), fault
