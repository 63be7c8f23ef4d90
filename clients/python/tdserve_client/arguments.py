"""From the arguments of `send` or `send_events` to named columns of one length."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tdserve_client import rollouts
from tdserve_client.columns import (
    NUMERIC_KINDS,
    check_lengths,
    is_scalar,
    is_sparse_matrix,
    to_column,
    to_tags,
)
from tdserve_client.errors import InvalidData
from tdserve_client.frames import as_frame, as_row, distinct_names, loaded, reading
from tdserve_client.names import OBSERVATIONS, role_of
from tdserve_client.policy import KEYWORDS, for_all_rows, for_each_row, repeated, without_rivals
from tdserve_client.rows import OPTIONAL, Column, Columns, Route, Unreadable

_SHARED_NAMES = ("terminated", *OPTIONAL, *KEYWORDS["events"])  # one value may serve every row
# A row's tags say whose it is and when. They are known by name, not by type, so that a frame's
# other columns keep the bytes to which an idempotency key may be bound.
_TAGS = {"transitions": ("episode",), "events": ("episode", "time")}


def gather(route: Route, obs: Any, **others: Any) -> tuple[Columns, list[str]]:
    """The columns of a batch, a rollout, one row, or a frame in place of `obs`; and doubts."""
    obs = loaded(obs, "obs")
    given = {name: loaded(value, name) for name, value in others.items() if value is not None}
    lists = {n: one for n, v in given.items() if (one := for_all_rows(n, v)) is not None}
    given |= {n: for_each_row(n, v) for n, v in given.items() if n not in lists}
    is_frame = "reward" not in given
    if is_frame:
        frame = _unpack(obs)
        if twice := given.keys() & frame.keys():
            detail = "The frame has this column already; give it once."
            raise InvalidData(detail, column=min(twice))
        given = without_rivals(frame, given) | given
    else:
        given = {"obs": obs, **given}
    given = {name: value for name, value in given.items() if name not in lists}
    reference = next((name for name in given if role_of(name) == "reward"), next(iter(given)))
    doubts: list[str] = []
    # A data frame's rows are never steps of a rollout, whatever their cells hold.
    if role_of(reference) == "reward" and (not is_frame or isinstance(obs, Mapping)):
        given, doubts = rollouts.flattened(route, given, reference)
    columns = _aligned(route, given, reference)
    for name, one in lists.items():
        columns[name] = repeated(one, len(columns[reference]))
    return (_without_done(columns) if is_frame else columns), doubts


def _unpack(value: Any) -> dict[str, Any]:
    if isinstance(value, Sequence) and all(isinstance(row, Mapping) for row in value):
        keys = dict.fromkeys(key for row in value for key in row) or ["obs", "reward", "next_obs"]
        return {str(key): [row.get(key) for row in value] for key in keys}
    frame = as_frame(value)
    if frame is None and (frame := as_frame(as_row(value))) is None:
        raise InvalidData(
            "`reward` is missing. Pass it after `obs`, or pass one frame that holds every column.",
            column="reward",
        )
    columns = {}
    for name, key in distinct_names(frame).items():
        try:
            with reading(name):
                columns[name] = loaded(frame.source[key], name)
        except InvalidData as fault:
            columns[name] = Unreadable(fault.detail)
    return columns


def _aligned(route: Route, given: dict[str, Any], reference: str) -> Columns:
    def read(value: Any, name: str) -> Column:
        role = role_of(name)
        if role in OBSERVATIONS and (frame := as_frame(value)) is not None:
            return replace(frame, rows=count)
        return to_tags(value, name) if role in _TAGS[route] else to_column(value, name)

    if is_scalar(given[reference]):
        given = {name: v if is_sparse_matrix(v) else [v] for name, v in given.items()}
    leading = to_column(given[reference], reference)
    count = len(leading)
    shared = {name for name in _SHARED_NAMES if name in given and is_scalar(given[name])}
    columns: Columns = {}
    for name, value in given.items():
        if name == reference and role_of(name) not in _TAGS[route]:
            columns[name] = leading
        elif isinstance(value, Unreadable):
            columns[name] = [value] * count
        elif name not in shared:
            try:
                columns[name] = read(value, name)
            except InvalidData as fault:
                if role_of(name) not in (None, "time"):
                    raise
                columns[name] = [Unreadable(fault.detail)] * count  # the server may ignore it
    check_lengths(columns, reference, ", or one row with a number as its reward")
    return columns | {name: read(np.full(count, given[name]), name) for name in sorted(shared)}


def _without_done(columns: Columns) -> Columns:
    """Beside `terminated`, all that `done` adds is which rows are truncated."""
    roles = {role_of(name): name for name in columns}
    if "done" not in roles or "terminated" not in roles:
        return columns
    names = [roles[role] for role in ("done", "terminated", "truncated") if role in roles]
    flags = [flags for name in names if (flags := _flags(columns[name])) is not None]
    if len(flags) < len(names):
        return columns  # for the server to judge
    done, terminated, *truncated = flags
    rest = {name: column for name, column in columns.items() if name != names[0]}
    if not truncated:
        return rest | {"truncated": done & ~terminated}
    if (unexplained := done & ~terminated & ~truncated[0]).any():
        raise InvalidData(
            f"`{names[0]}` is set, but neither `{names[1]}` nor `{names[2]}` is. Set the one that "
            f"says how the episode ended, or drop `{names[0]}`.",
            row=int(unexplained.argmax()),
            column=names[0],
        )
    return rest


def _flags(column: Column) -> NDArray[np.bool_] | None:
    try:
        array = np.asarray(column).reshape(len(column))
    except (TypeError, ValueError):
        return None
    is_flags = array.dtype.kind in NUMERIC_KINDS and np.isin(array, (0, 1)).all()
    return array.astype(bool) if is_flags else None
