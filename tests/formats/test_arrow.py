import io
import struct
from decimal import Decimal

import numpy as np
import polars as pl
import pyarrow as pa
import pytest

from tests.formats.support import (
    ARROW,
    LABEL,
    ONE,
    PAIR,
    SPARSE,
    arrow,
    place,
    plain,
    read,
    refusal,
)


def ending(obs, **options):
    """A body whose every row is terminated, so that only `obs` matters."""
    rows = len(obs)
    return arrow({"obs": obs, "reward": np.zeros(rows), "done": np.ones(rows, bool)}, **options)


def test_doubles_are_not_copied():
    body = ending(pa.FixedSizeListArray.from_arrays(np.arange(2000.0), 2))
    assert np.shares_memory(read(body, ARROW).obs, np.frombuffer(body, np.uint8))


def test_a_body_at_an_odd_address_gives_aligned_arrays():
    obs = read(memoryview(b"x" + ending([[1.0, 2.0]]))[1:], ARROW).obs
    assert (obs.tolist(), obs.flags.aligned) == ([[1, 2]], True)


@pytest.mark.parametrize("item", ["bool", "uint8", "int64", "float16", "float32", "float64"])
@pytest.mark.parametrize("kind", [pa.list_, pa.large_list, lambda item: pa.list_(item, 2)])
def test_lists_of_any_numeric_type(item, kind):
    obs = pa.array([[9, 9], [1, 0], [0, 1]]).cast(kind(pa.type_for_alias(item)))[1:]
    assert read(ending(obs), ARROW).obs.tolist() == [[1, 0], [0, 1]]


def test_tensors_and_plain_columns():
    tensors = pa.FixedShapeTensorArray.from_numpy_ndarray(np.eye(2))
    assert read(ending(tensors), ARROW).obs.tolist() == [[1, 0], [0, 1]]
    assert read(ending([Decimal("1.5")]), ARROW, ONE).obs.tolist() == [[1.5]]


@pytest.mark.parametrize("encoded", [False, True])
@pytest.mark.parametrize("kind", ["string", "large_string", "string_view", "uint8", "float64"])
def test_labels_of_any_type(kind, encoded):
    obs = pa.array(["7", "12", "7"]).cast(kind)
    body = ending(obs.dictionary_encode() if encoded else obs, rows_a_batch=2)
    assert plain(read(body, ARROW, LABEL).obs) == ["7", "12", "7"]


def test_dictionary_entries_matter_only_if_a_row_uses_them():
    names = pa.array(["a", None, "x" * 999])
    unused, used = (pa.DictionaryArray.from_arrays([0, n], names) for n in (0, 1))
    assert read(ending(unused), ARROW, LABEL).obs.names == ["a"]
    assert place(refusal(ending(used), ARROW, LABEL)) == ("invalid_data", 1, "obs")


def test_sparse_values_are_optional_by_column_or_by_row():
    ones, given = {"indices": [1, 2]}, {"indices": [3], "values": [0.5]}
    filled = ones | {"values": [1, 1]}
    assert plain(read(ending([ones]), ARROW, SPARSE).obs) == [filled]
    assert plain(read(ending([given, ones]), ARROW, SPARSE).obs) == [given, filled]


@pytest.mark.parametrize("compression", ["uncompressed", "zstd", "lz4"])
def test_what_polars_writes(compression):
    frame = pl.DataFrame({"s": ["a", "b"], "r": [1, 2], "sp": ["b", None], "done": [False, True]})
    body = io.BytesIO()
    frame.cast({"s": pl.Categorical}).write_ipc_stream(body, compression=compression)
    columns = read(body.getvalue(), ARROW, LABEL)
    assert (plain(columns.obs), plain(columns.next_obs)) == (["a", "b"], ["b", None])


@pytest.mark.parametrize(
    ("obs", "shape"),
    [
        (["1"], ONE),
        ([1.0], PAIR),
        ([["1", "2"]], PAIR),
        ([[[1], [2]]], PAIR),
        (pa.array([1], pa.date32()), ONE),
        ([1.5], LABEL),
        ([True], LABEL),
        ([b"a"], LABEL),
        ([{"indices": [1.0]}], SPARSE),
        ([{"indices": [1], "value": [1.0]}], SPARSE),
    ],
)
def test_a_column_of_the_wrong_type(obs, shape):
    problem = refusal(ending(obs), ARROW, shape)
    assert (problem.code, problem.column) == ("invalid_data", "obs")


def test_buffers_are_validated_before_use():
    body = ending(["abc", "de", "fghi"])
    offsets = struct.pack("<4i", 0, 3, 5, 9)
    for good, bad in ((offsets, struct.pack("<4i", 0, 2**30, 5, 9)), (b"fghi", b"f\xff\xffi")):
        assert refusal(body.replace(good, bad), ARROW, LABEL).code == "malformed_body"


def test_names_that_are_not_utf8():
    body = ending([{"indices": [1], "values": [1.0]}])
    assert refusal(body.replace(b"values", b"val\xffes"), ARROW, SPARSE).code == "invalid_data"
    assert refusal(body.replace(b"reward", b"rew\xffrd"), ARROW, SPARSE).code == "malformed_body"


def test_a_stream_cut_off_or_followed_by_another():
    body = ending([[1.0, 2.0]] * 9)
    for bad in (body[:-20], body[:5], b"", body + body, b"obs,reward\n", b"ARROW1\0\0" + body):
        assert refusal(bad, ARROW).code == "malformed_body"


def test_compressed_buffers_cannot_pass_the_body_limit():
    body = ending(np.zeros(10**5), compression="zstd")
    assert len(body) < 2000
    assert len(read(body, ARROW, ONE)) == 10**5
    assert refusal(body, ARROW, ONE, max_body_bytes=10**6).code == "too_large"


def test_columns_with_no_bytes_cannot_claim_any_length():
    nulls = pa.Array.from_buffers(pa.null(), 2**31 - 1, [None])
    assert refusal(arrow({"obs": nulls, "reward": nulls}), ARROW).code == "too_large"
    lists = pa.ListArray.from_arrays([0, len(nulls)], nulls)
    assert refusal(ending(lists), ARROW).code == "too_large"
    empty = pa.array([[]], pa.list_(pa.float64(), 0))
    assert "length 0" in refusal(ending(empty), ARROW).detail


def test_views_cannot_show_one_long_string_many_times():
    views = pa.py_buffer(struct.pack("<i4sii", 10**6, b"aaaa", 0, 0) * 10**4)
    buffers = [None, views, pa.py_buffer(b"a" * 10**6)]
    obs = pa.Array.from_buffers(pa.string_view(), 10**4, buffers)
    assert refusal(ending(obs), ARROW, LABEL).code == "too_large"


def test_many_batches_cannot_each_take_a_large_dictionary():
    obs = pa.DictionaryArray.from_arrays([0] * 1000, ["a", "b" * 10**6])
    assert len(read(ending(obs), ARROW, LABEL)) == 1000
    assert refusal(ending(obs, rows_a_batch=1), ARROW, LABEL).code == "too_large"


def test_a_schema_is_weighed_too():
    table = pa.table({"obs": [1]}, metadata={str(n): "" for n in range(150_000)})
    assert refusal(arrow(table), ARROW).code == "limit_exceeded"


def test_a_type_that_pyarrow_cannot_wrap_is_refused():
    """Of the three kinds of interval, pyarrow can write only one. The unit is a 16-bit 2."""
    spans = pa.array([(1, 2, 3)], pa.month_day_nano_interval())
    body = arrow({"obs": ["a"], "reward": spans, "next_obs": ["b"]})
    places = [at for at in range(len(body)) if body[at : at + 2] == b"\x02\x00"]
    refusals = [refusal(body[:at] + b"\0" + body[at + 1 :], ARROW, LABEL) for at in places]
    assert any("month_interval is not supported" in problem.detail for problem in refusals)
