"""A file whose rows each hold a whole episode, in lists, as a row for each step."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pyarrow as pa
from pyarrow import types

from tdserve.arrays import offsets
from tdserve.errors import InvalidData
from tdserve.formats.arrow.values import is_list, list_lengths
from tdserve.formats.files import Cast
from tdserve.formats.names import Wanted, listed, plays


def may_hold_episodes(schema: Any, wanted: Wanted, cast: Cast) -> bool:
    if rewards := [field for field in schema if cast.plays(field.name, "reward")]:
        return is_list(rewards[0].type) and wanted(rewards[0].name)
    return not any(cast.plays(name, "obs") for name in schema.names) and any(
        _steps(field, cast) for field in schema
    )


def as_steps(batch: Any, first_row: int, cast: Cast) -> Any:
    """A row for each step, with the file's row as its episode unless it has an id."""
    columns = dict(zip(batch.schema.names, batch.columns, strict=True))
    for field in (field for field in batch.schema if _steps(field, cast)):
        columns |= _inner_lists(columns.pop(field.name))
    lists = [name for name, array in columns.items() if is_list(array.type)]
    pace = next(name for role in ("reward", "obs") for name in lists if cast.plays(name, role))
    lengths = list_lengths(columns[pace])
    rows = np.repeat(np.arange(len(batch)), lengths)
    steps = {}
    for name, array in columns.items():
        own = list_lengths(array) if name in lists else None
        if own is not None and (own == lengths).all():
            steps[name] = array.flatten()
        elif own is not None and (own == lengths + 1).all() and _may_be_longer(name, columns, cast):
            places, entries = np.arange(len(rows)) + rows, array.flatten()
            steps[name], steps[f"next_{name}"] = entries.take(places), entries.take(places + 1)
        elif own is not None and cast.kind(name):
            row = int((own != lengths).argmax())
            raise InvalidData(
                f"In row {first_row + row} of the file, the list has {own[row]} entries and that "
                f"of {listed([pace])} has {lengths[row]}. Give each step one entry.",
                column=name,
            )
        elif own is None:
            steps[name] = array.take(rows)
    if not any(plays(name, "episode") for name in steps):
        cast.added_ids.add("episode")
        steps["episode"] = pa.array(first_row + rows)
    return pa.record_batch(steps)


def has_longer_lists(batch: Any, cast: Cast) -> bool:
    """Whether a row's rewards are several. One alone is a step's, wrapped in a list."""
    rewards = [batch.column(name) for name in batch.schema.names if cast.plays(name, "reward")]
    return not rewards or bool((list_lengths(rewards[0]) != 1).any())


def may_be_vectors(batch: Any, cast: Cast) -> bool:
    """Whether, but for their rewards, the rows have only vectors of one size and lone flags."""
    lists = [field for field in batch.schema if is_list(field.type)]
    obs = [field for field in lists if cast.plays(field.name, "obs")]
    if len(obs) != 1 or any(cast.kind(field.name) == "flag" for field in lists):
        return False
    is_numeric = types.is_floating(kind := obs[0].type.value_type) or types.is_integer(kind)
    return is_numeric and len(np.unique(list_lengths(batch.column(obs[0].name)))) == 1


def _may_be_longer(name: str, columns: Mapping[str, Any], cast: Cast) -> bool:
    has_next = any(cast.plays(other, "next_obs") for other in columns)
    return not cast.kind(name) or (cast.plays(name, "obs") and not has_next)


def _steps(field: Any, cast: Cast) -> bool:
    """Whether it is a list of steps, as RLDS has them, or a struct of the steps' lists."""
    kind = field.type
    if is_list(kind) and types.is_struct(kind.value_type):
        return any(
            cast.plays(name, "reward") or cast.plays(name, "obs") for name in kind.value_type.names
        )
    is_lists = types.is_struct(kind) and not plays(f"{field.name}obs", "next_obs")
    return is_lists and any(cast.plays(f.name, "reward") and is_list(f.type) for f in kind)


def _inner_lists(column: Any) -> dict[str, Any]:
    if types.is_struct(column.type):
        fields = dict(zip(column.type.names, column.flatten(), strict=True))
        for name in [name for name, array in fields.items() if types.is_struct(array.type)]:
            fields |= {f"{name}.{k}": a for k, a in _inner_lists(fields.pop(name)).items()}
        return fields
    bounds, entries = offsets(list_lengths(column)), column.flatten()
    pairs = zip(entries.type.names, entries.flatten(), strict=True)
    return {name: pa.LargeListArray.from_arrays(bounds, values) for name, values in pairs}
