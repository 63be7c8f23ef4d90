"""A damaged body gives a `Problem` or well-formed columns, and never anything else."""

import json
from contextlib import suppress

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tdserve.arrays import Labels, Records, Sparse, count_rows
from tdserve.errors import MalformedBody, Problem
from tdserve.formats import read_query, read_transitions
from tdserve.formats.json.slices import Array, outline
from tdserve.limits import Limits
from tests.formats import test_fields
from tests.formats.support import ARROW, JSON, LABEL, ONE, arrow, read
from tests.formats.test_every_format import OBSERVATIONS, WRITERS, batch
from tests.support.records import customers, spread

LIMITS = Limits()
SPLICES = [
    *(bytes([byte]) for byte in b'[]{}",:;\\\n\r\t -.e0\x00\x80\xff'),
    *(b"null", b"true", b"NaN", b"1e999", b"\\ud800", b"\xef\xbb\xbf", b"\xff\xff\xff\x7f"),
]
edits = st.lists(
    st.tuples(
        st.integers(0, 9999),
        st.sampled_from(["insert", "overwrite", "delete"]),
        st.sampled_from(SPLICES) | st.binary(min_size=1, max_size=4),
    ),
    min_size=1,
    max_size=3,
)
values = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text('a7,:"\\[]{}', max_size=4),
    lambda inner: (
        st.lists(inner, max_size=3)
        | st.dictionaries(st.sampled_from(["indices", "values", '"}']), inner)
    ),
    max_leaves=6,
)


def mutated(body, changes):
    body = bytearray(body.encode() if isinstance(body, str) else body)
    for where, how, splice in changes:
        at = where * 7919 % (len(body) + 1)
        body[at : at + len(splice) * (how != "insert")] = splice * (how != "delete")
    return bytes(body)


def check(body, kind, shape):
    with suppress(Problem):
        read_query(body, kind, shape, LIMITS)
    try:
        columns = read_transitions(body, kind, shape, LIMITS)
    except Problem as problem:
        json.dumps([problem.detail, problem.row, problem.column], ensure_ascii=False).encode()
        return
    assert np.isfinite(columns.reward).all()
    assert columns.terminated.shape == columns.reward.shape
    for column in (columns.obs, columns.next_obs):
        assert count_rows(column) == len(columns)
        if isinstance(column, Records):
            assert np.isfinite(column.numbers).all()
            column = column.categories
        if isinstance(column, Labels):
            assert all(name.encode() for name in column.names)
            assert (column.codes[~columns.terminated] >= 0).all()
            assert (column.codes < len(column.names)).all()
        elif isinstance(column, Sparse):
            assert column.indptr[-1] == len(column.indices) == len(column.values)
            assert ((column.indices >= 0) & (column.indices < shape.size)).all()
            assert np.isfinite(column.values).all()
        else:
            assert column.shape[1:] == (shape.size,)
            assert column.flags.c_contiguous
            assert np.isfinite(column).all()


def bodies():
    for shape in OBSERVATIONS:
        columns = batch(shape, 3) | {"discount": [0.5, None, 1.0]}
        for name, write in WRITERS.items():
            body, kind = write(columns)
            # Padding makes a document large enough to be read in slices.
            padded = name == "indented"
            yield pytest.param(body, kind, shape, padded, id=f"{name}-{shape.kind}")
        packed = arrow(columns, compression="lz4", rows_a_batch=2)
        yield pytest.param(packed, ARROW, shape, False, id=f"lz4-{shape.kind}")
    views = pa.array(["a label that is too long to lie in its view", "b"], pa.string_view())
    columns = {"s": views.dictionary_encode(), "r": [1, 2], "sp": views}
    yield pytest.param(arrow(columns), ARROW, LABEL, False, id="views")
    rows = [row for row in customers(4) if not row["terminated"]]
    rows.append({"obs": rows[0]["obs"], "reward": 0, "terminated": True})
    for name, write in test_fields.WRITERS.items():
        for form, sent in ("objects", rows), ("fields", list(map(spread, rows))):
            yield pytest.param(*write(sent), test_fields.SHAPE, False, id=f"{name}-{form}")


@pytest.mark.parametrize(("body", "kind", "shape", "padded"), list(bodies()))
@settings(max_examples=50)
@given(changes=edits)
def test_damaged_bytes(body, kind, shape, padded, changes):
    check(mutated(body, changes) + b" " * 20_000 * padded, kind, shape)


@settings(max_examples=500)
@given(
    shape=st.sampled_from([ONE, *OBSERVATIONS]),
    column=st.sampled_from(["obs", "reward", "next_obs", "terminated", "discount"]),
    value=values,
    whole=st.booleans(),
)
def test_any_value_anywhere(shape, column, value, whole):
    columns = batch(shape if shape in OBSERVATIONS else LABEL, 2)
    columns |= {"obs": [1, 2], "next_obs": [2, 3]} if shape == ONE else {}
    columns[column] = value if whole else [value, value]
    for padding in (0, 20_000):
        check(json.dumps(columns).encode() + b" " * padding, JSON, shape)


def in_slices(text):
    def whole(value):
        is_sliced = isinstance(value, Array)
        items = [item for piece in value.slices() for item in piece] if is_sliced else value
        assert not is_sliced or len(items) == len(value)
        return items

    value = outline(text, LIMITS)
    return {k: whole(v) for k, v in value.items()} if isinstance(value, dict) else whole(value)


@settings(max_examples=600)
@given(
    value=st.lists(values) | st.dictionaries(st.text('a"\\'), values),
    changes=st.just([]) | edits,
    at=st.integers(0, 60),
)
def test_reading_in_slices_agrees_with_the_standard_library(value, changes, at):
    # The first slice ends `at` bytes into the document.
    text = b" " * (2**14 - at) + mutated(json.dumps(value), changes)
    try:
        expected = json.loads(text.decode(), object_pairs_hook=without_repeats)
    except ValueError:
        with pytest.raises(MalformedBody):
            in_slices(text)
    else:
        assert repr(in_slices(text)) == repr(expected)


def without_repeats(pairs):
    if len(dict(pairs)) < len(pairs):
        raise ValueError("a repeated key")
    return dict(pairs)


@given(st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=1))
def test_every_double_survives_every_format(numbers):
    columns = {"obs": [[n] for n in numbers], "reward": numbers, "done": [True] * len(numbers)}
    for body, kind in [write(columns) for write in WRITERS.values()] + [
        (json.dumps(columns) + " " * 20_000, JSON)
    ]:
        result = read(body, kind, ONE)
        assert result.obs[:, 0].tolist() == result.reward.tolist() == numbers
