"""Checked columns as an Arrow stream, the quickest body for the server to read."""

from typing import Any

import numpy as np
import pyarrow as pa

from tdserve.arrays import Columns, Labels, Observations, Sparse


def write_arrow(columns: Columns) -> bytes:
    arrays = {
        "obs": _array(columns.obs),
        "reward": pa.array(columns.reward),
        "next_obs": _array(columns.next_obs),
        "terminated": pa.array(columns.terminated),
    }
    if columns.discount is not None:
        arrays["discount"] = pa.array(columns.discount, mask=np.isnan(columns.discount))
    batch = pa.record_batch(arrays)
    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, batch.schema) as writer:
        writer.write_batch(batch)
    return bytes(sink.getvalue())


def _array(column: Observations) -> Any:
    if isinstance(column, Labels):
        codes = pa.array(column.codes.astype(np.int32), mask=column.codes < 0)
        return pa.DictionaryArray.from_arrays(codes, pa.array(column.names, pa.string()))
    if isinstance(column, Sparse):
        lists = [pa.LargeListArray.from_arrays(column.indptr, part) for part in column[1:]]
        return pa.StructArray.from_arrays(lists, ["indices", "values"])
    return pa.FixedSizeListArray.from_arrays(column.ravel(), column.shape[1])
