"""Checked columns as an Arrow stream, the quickest body for the server to read."""

from typing import Any

import numpy as np
import pyarrow as pa

from tdserve.arrays import (
    AS_LOGGED,
    NO_ACTION,
    NO_EPISODE,
    Columns,
    Events,
    Flags,
    Floats,
    Ints,
    Labels,
    Observations,
    Policy,
    Records,
    Sparse,
    certain_actions,
    only_used,
)


def write_arrow(columns: Columns | Events, policy: Policy = AS_LOGGED) -> bytes:
    """Actions go by the labels that they have in the `policy`."""
    arrays = {}
    for name, column in columns.by_name().items():
        if name == "action":
            arrays[name] = _actions(column, policy)
        elif name.endswith("action_probs"):
            arrays |= _choices(name, column, policy)
        else:
            arrays[name] = _array(column)
    return write_batch(pa.record_batch(arrays))


def write_batch(batch: Any) -> bytes:
    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, batch.schema) as writer:
        writer.write_batch(batch)
    return bytes(sink.getvalue())


def _actions(action: Ints, policy: Policy) -> Any:
    return _array(only_used(action, list(policy.actions)))


def _choices(name: str, probs: Floats, policy: Policy) -> dict[str, Any]:
    """In the shortest form that says the same. A row of zeros says nothing."""
    if (action := certain_actions(probs)) is not None:
        if (action == NO_ACTION).all():
            return {}
        if name == "next_action_probs":
            return {"next_action": _actions(action, policy)}
    blank = pa.array(~probs.any(axis=1))
    return {name: pa.FixedSizeListArray.from_arrays(probs.ravel(), probs.shape[1], mask=blank)}


def _array(column: Observations | Flags) -> Any:
    if isinstance(column, Labels):
        codes = pa.array(column.codes.astype(np.int32), mask=column.codes < 0)
        return pa.DictionaryArray.from_arrays(codes, pa.array(column.names, pa.string()))
    if isinstance(column, Sparse):
        lists = [pa.LargeListArray.from_arrays(column.indptr, part) for part in column[1:]]
        return pa.StructArray.from_arrays(lists, ["indices", "values"])
    if isinstance(column, Records):
        numbers, (codes, names), shape = column
        labels = (_array(only_used(own, names)) for own in codes.T)
        members = [*map(pa.array, numbers.T), *labels]
        return pa.StructArray.from_arrays(members, [*shape.numbers, *shape.categories])
    if column.ndim == 1:
        blank = column == NO_EPISODE if column.dtype == np.int64 else np.isnan(column)
        return pa.array(column, mask=blank)
    return pa.FixedSizeListArray.from_arrays(column.ravel(), column.shape[1])
