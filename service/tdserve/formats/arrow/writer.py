"""Checked columns as an Arrow stream, the quickest body for the server to read."""

from typing import Any

import numpy as np
import pyarrow as pa

from tdserve.arrays import (
    NO_EPISODE,
    Columns,
    Events,
    Flags,
    Labels,
    Observations,
    Records,
    Sparse,
    only_used,
)


def write_arrow(columns: Columns | Events) -> bytes:
    return write_batch(pa.record_batch({name: _array(c) for name, c in columns.by_name().items()}))


def write_batch(batch: Any) -> bytes:
    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, batch.schema) as writer:
        writer.write_batch(batch)
    return bytes(sink.getvalue())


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
