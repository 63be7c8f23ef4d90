import json

import pyarrow as pa
import pytest

from tdserve.arrays import Labels, Shape, Sparse
from tdserve.errors import Problem
from tdserve.formats import TRANSITION_MEDIA_TYPES, read_transitions
from tdserve.limits import Limits

JSON, NDJSON, CSV, ARROW = TRANSITION_MEDIA_TYPES
ONE, PAIR, LABEL, SPARSE = (
    Shape("vector", 1),
    Shape("vector", 2),
    Shape("label"),
    Shape("sparse", 10),
)


def plain(column):
    """Observations as JSON would hold them."""
    if isinstance(column, Labels):
        return [column.names[code] if code >= 0 else None for code in column.codes]
    if isinstance(column, Sparse):
        spans = map(slice, column.indptr, column.indptr[1:])
        return [
            {"indices": column.indices[span].tolist(), "values": column.values[span].tolist()}
            for span in spans
        ]
    return column.tolist()


def rows_of(columns):
    """(obs, reward, next_obs) for each row, with None for the next_obs of a terminated one."""
    cells = zip(plain(columns.obs), columns.reward, plain(columns.next_obs), strict=True)
    ends = zip(cells, columns.terminated, strict=True)
    return [(obs, reward, None if end else after) for (obs, reward, after), end in ends]


def read(body, kind=JSON, shape=PAIR, **limits):
    if isinstance(body, dict | list):
        body = json.dumps(body)
    body = body.encode() if isinstance(body, str) else body
    return read_transitions(body, kind, shape, Limits(**limits))


def refusal(*args, **limits):
    with pytest.raises(Problem) as caught:
        read(*args, **limits)
    return caught.value


def place(problem):
    return problem.code, problem.row, problem.column


def records(columns):
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def ndjson(rows):
    return "".join(json.dumps(row) + "\n" for row in rows)


def arrow(columns, *, rows_a_batch=None, **options):
    table, sink = pa.table(columns), pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, table.schema, options=pa.ipc.IpcWriteOptions(**options)) as writer:
        writer.write_table(table, rows_a_batch)
    return sink.getvalue().to_pybytes()
