"""Arrays as tables, a few steps at a time."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from tdserve.arrays import runs
from tdserve.errors import InvalidData
from tdserve.formats.files import Cast
from tdserve.formats.names import Wanted, listed, plays, role_of
from tdserve.formats.policy_names import policy_role
from tdserve.formats.rollouts import remarks
from tdserve.formats.rollouts.axes import ENDS, Axes, find_axes, named
from tdserve.formats.rollouts.stored import Stored, table_of
from tdserve.formats.table import TABLE_BYTES, Table
from tdserve.limits import Limits


def array_tables(
    arrays: Mapping[str, Stored], wanted: Wanted, limits: Limits, cast: Cast, paces: Wanted = bool
) -> Iterator[Table]:
    if not any(array.shape and not array.fault for array in arrays.values()):
        name, array = next(iter(arrays.items()))
        raise InvalidData(array.fault or "No array has rows.", column=name)
    axes = find_axes(cast, arrays, wanted)
    faults = {name: why for name in arrays if (why := _fault(cast, name, arrays, axes))}
    strays = [name for name in faults if _is_stray(cast, name, arrays, faults)]
    fitting = {name: array for name, array in arrays.items() if name not in faults}
    shifted = [n for n, a in fitting.items() if a.shape[: len(axes.steps)] == axes.longer]
    used = {n: a for n, a in fitting.items() if wanted(n) or (n in shifted and wanted(f"next_{n}"))}
    # Not `episode`, since an environment goes on past an episode's end, and past the file's.
    id_name = "env_index" if "env_id" in arrays else "env_id"
    added = [id_name] if len(axes.steps) == 2 else []
    cast.added_ids.update(added if min(axes.steps) > 1 else ())
    # A `next_action` that nobody saved or asked for would look like another policy's.
    twins = [f"next_{n}" for n in shifted if n in used or policy_role(n) != "action"]
    names = (*(n for n in arrays if n not in strays), *twins, *added)
    notes = list(remarks.notes(axes, [n for n in shifted if n in used], id_name))
    if strays:
        notes.append(f"Ignored {listed(strays)}: not one entry for each step.")
    doubts = list(remarks.doubts(cast, arrays, axes))
    if flag := next((n for n in strays if plays(n, "terminated")), None):
        doubts.append(
            f"{listed([flag])} is one value, and was ignored. If the episode ended, save it as an "
            "array that is true on the last step."
        )

    pacing = {name: array for name, array in used.items() if paces(name)} or used
    columns = {name: _steps(name, array, axes, _cuts(pacing, axes)) for name, array in used.items()}
    for run in _cuts(pacing, axes):
        found = {k: values for steps in columns.values() for k, values in next(steps).items()}
        if len(axes.steps) == 2:
            grid = np.mgrid[run, : axes.steps[1]]
            found[id_name] = grid[1 - axes.time].ravel()
        table = table_of(found, faults, limits)
        yield table._replace(names=names, notes=tuple(notes), doubts=tuple(doubts))


def _cuts(used: Mapping[str, Stored], axes: Axes) -> Iterator[slice]:
    """Along the first axis."""
    return runs(axes.steps[0], TABLE_BYTES // (sum(a.row_bytes() for a in used.values()) + 8) + 1)


def _steps(name: str, array: Stored, axes: Axes, cuts: Iterator[slice]) -> Iterator[dict[str, Any]]:
    """For each cut, the array's rows, and the next ones if it has those."""
    read, depth = array.reader(), len(axes.steps)
    is_longer = array.shape[:depth] == axes.longer
    held = read(1) if is_longer and not axes.time else None
    for run in cuts:
        count = run.stop - run.start
        if not is_longer:
            pair = [read(count)]
        elif axes.time:
            values = read(count)
            pair = [values[:, :-1], values[:, 1:]]
        else:
            # An episode's first observation follows the last of the one before, which is passed.
            ends = np.zeros(count, np.bool_) if axes.ends is None else axes.ends[run]
            places = np.arange(count) + np.cumsum(ends) - ends
            more = count + int(ends.sum()) - (axes.ends is not None and run.stop == axes.steps[0])
            values = np.concatenate([held, read(more)])
            pair, held = [values[places], values[places + 1]], values[-1:]
        rows = (part.reshape(math.prod(part.shape[:depth]), -1) for part in pair)
        yield dict(zip((name, f"next_{name}"), rows, strict=False))


def _fault(cast: Cast, name: str, arrays: Mapping[str, Stored], axes: Axes) -> str:
    array = arrays[name]
    lead = array.shape[: len(axes.steps)]
    # A flag or a reward too many could belong to the first observation as well as to the last.
    may_be_longer = not any(named(cast, {name: None}, "reward", "next_obs", *ENDS))
    has_twin = f"next_{name}" in arrays or (
        cast.plays(name, "obs") and any(named(cast, arrays, "next_obs"))
    )
    fits = lead == axes.steps or (lead == axes.longer and may_be_longer and not has_twin)
    if array.fault or (fits and 0 not in array.shape[1:]):
        return array.fault
    return (
        f"The array has shape {array.shape}, and {listed([axes.pace])} has "
        f"{arrays[axes.pace].shape}. Give every array one row for each transition; observations "
        "may have one more, or one more for each episode that the flags end."
    )


def _is_stray(
    cast: Cast, name: str, arrays: Mapping[str, Stored], faults: Mapping[str, str]
) -> bool:
    """Whether it only shares a role's name, as `discount=0.99` or a list of `features` does."""
    if (found := role_of(name)) is None:
        return False
    if cast.ignores(name):
        return True
    role = found[0]
    has_rival = any(plays(other, role) for other in arrays if other not in faults)
    is_setting = not arrays[name].shape and role not in ("obs", "reward")
    return is_setting or (has_rival and role == "obs" and found[1] is None) or role == "time"
