"""The bodies that the client writes, as pyarrow reads them."""

import tracemalloc

import numpy as np
import pyarrow as pa
from hypothesis import given
from hypothesis import strategies as st

from tdserve_client.arrow import encode

numbers = st.floats(allow_nan=False)
entries = st.lists(st.tuples(st.integers(0, 2**40), numbers), max_size=4)
sparse_rows = entries.map(
    lambda row: {"indices": [i for i, _ in row], "values": [v for _, v in row]}
)
CELLS = [
    st.booleans(),
    st.integers(-(2**63), 2**63 - 1),
    numbers,
    st.text(),
    st.lists(numbers, min_size=2, max_size=4),
    sparse_rows,
]


@st.composite
def tables(draw):
    rows = draw(st.integers(0, 18))
    column = st.one_of(st.lists(cell | st.none(), min_size=rows, max_size=rows) for cell in CELLS)
    names = st.text(st.characters(exclude_categories=["C"]), max_size=9)
    return draw(st.dictionaries(names, column, min_size=1, max_size=4))


@given(tables())
def test_pyarrow_reads_what_was_given(columns):
    body, faults = encode(columns)
    table = pa.ipc.open_stream(b"".join(body)).read_all()
    table.validate(full=True)
    assert (table.to_pydict(), faults) == (columns, {})


def test_float_arrays_are_not_copied():
    columns = {"obs": np.ones((100_000, 16)), "reward": np.ones(100_000)}
    encode(columns)
    tracemalloc.start()
    body, _ = encode(columns)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert sum(map(len, body)) > 13_600_000 > 100 * peak
