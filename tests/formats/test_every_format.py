"""What holds whichever way a batch is written down."""

import csv
import io
import json
import math

import numpy as np
import pytest

from tests.formats.support import (
    ARROW,
    CSV,
    JSON,
    LABEL,
    NDJSON,
    PAIR,
    SPARSE,
    arrow,
    ndjson,
    place,
    read,
    records,
    refusal,
    rows_of,
)
from tests.support.covering import every_pair


def as_csv(columns):
    out = io.StringIO()
    rows = zip(*columns.values(), strict=True)
    cells = ([json.dumps(c) if isinstance(c, dict) else c for c in row] for row in rows)
    csv.writer(out).writerows([list(columns), *cells])
    return out.getvalue()


WRITERS = {
    "columns": lambda columns: (json.dumps(columns), JSON),
    "indented": lambda columns: (json.dumps(columns, indent=1), JSON),
    "records": lambda columns: (json.dumps(records(columns)), JSON),
    "ndjson": lambda columns: (ndjson(records(columns)), NDJSON),
    "csv": lambda columns: (as_csv(columns), CSV),
    "arrow": lambda columns: (arrow(columns, rows_a_batch=1000), ARROW),
}
OBSERVATIONS = {
    PAIR: lambda n: [n / 7, -float(n)],
    LABEL: lambda n: f'é "{n % 50}", [{{\\',
    SPARSE: lambda n: {"indices": [n % 5 + 5, 0][: n % 3], "values": [n / 3, 1.0][: n % 3]},
}
shapes = pytest.mark.parametrize("shape", OBSERVATIONS, ids=lambda shape: shape.kind)
LENGTHS = [4, 6000]  # The longer batch is read in several slices.


@pytest.fixture(params=WRITERS)
def write(request):
    return WRITERS[request.param]


def batch(shape, rows):
    return {
        "obs": [OBSERVATIONS[shape](n) for n in range(rows)],
        "reward": [n / 3 for n in range(rows)],
        "next_obs": [OBSERVATIONS[shape](n + 1) if n % 1000 != 1 else None for n in range(rows)],
        "terminated": [n % 1000 == 1 for n in range(rows)],
    }


@shapes
@pytest.mark.parametrize("rows", LENGTHS)
def test_values_arrive_exactly(write, shape, rows):
    columns = batch(shape, rows)
    expected = list(zip(columns["obs"], columns["reward"], columns["next_obs"], strict=True))
    assert rows_of(read(*write(columns), shape)) == expected


@shapes
def test_an_empty_batch(write, shape):
    assert rows_of(read(*write(batch(shape, 0)), shape)) == []


BAD_VALUES = [
    (PAIR, "obs", [1.0], "length 2|2 numbers"),
    (PAIR, "obs", [1.0, 2.0, 3.0], "length 3"),
    (PAIR, "obs", [1.0, math.nan], "NaN at position 1"),
    (PAIR, "obs", [1.0, None], "null|None"),
    (PAIR, "obs", None, "null|empty"),
    (PAIR, "next_obs", [-math.inf, 0.0], "infinity"),
    (PAIR, "next_obs", None, "null|empty"),
    (PAIR, "reward", math.nan, "NaN"),
    (PAIR, "reward", None, "null|empty"),
    (PAIR, "terminated", None, "null|empty"),
    (LABEL, "obs", "", "empty"),
    (LABEL, "next_obs", None, "null|empty"),
    (SPARSE, "obs", {"indices": [10], "values": [1.0]}, "from 0 to 9"),
    (SPARSE, "obs", {"indices": [-1], "values": [1.0]}, "from 0 to 9"),
    (SPARSE, "obs", {"indices": [3, 1, 3], "values": [1.0] * 3}, "index 3 occurs twice"),
    (SPARSE, "obs", {"indices": [3], "values": [1.0, 2.0]}, "1 indices but 2 values"),
    (SPARSE, "next_obs", {"indices": [3], "values": [math.nan]}, "NaN"),
]


@pytest.mark.parametrize(
    ("writer", "rows", "bad"), every_pair(WRITERS, LENGTHS, BAD_VALUES), ids=str
)
def test_a_bad_value_is_named_by_row_and_column(writer, rows, bad):
    shape, column, value, cause = bad
    columns = batch(shape, rows)
    columns[column][rows - 2] = value
    problem = refusal(*WRITERS[writer](columns), shape)
    assert place(problem) == ("invalid_data", rows - 2, column)
    assert any(word in problem.detail for word in cause.split("|"))


@pytest.mark.parametrize(
    ("shape", "junk"),
    [
        (PAIR, [math.nan, math.inf]),
        (PAIR, []),
        (LABEL, "x" * 300),
        (SPARSE, {"indices": [99, 99], "values": [1.0]}),
    ],
)
def test_a_terminated_row_may_have_anything_next(write, shape, junk):
    columns = batch(shape, 4)
    clean = rows_of(read(*write(columns), shape))
    columns["next_obs"][1] = junk
    result = read(*write(columns), shape)
    assert rows_of(result) == clean
    assert shape != PAIR or np.isfinite(result.next_obs).all()


def test_only_terminated_rows_can_do_without_the_next_column(write):
    columns = {"obs": ["a", "b"], "reward": [1, 2], "terminated": [True, True]}
    assert rows_of(read(*write(columns), LABEL)) == [("a", 1, None), ("b", 2, None)]
    columns["terminated"][1] = False
    assert place(refusal(*write(columns), LABEL)) == ("invalid_data", 1, "next_obs")


def test_done_yields_to_truncated_and_terminated_does_not(write):
    flags, timeouts = [1, 1, 0, 0], [0, 1, 0, 1]
    columns = {"s": [1] * 4, "r": [0] * 4, "sp": [2] * 4, "timeouts": timeouts}
    done = read(*write(columns | {"Dones": flags}), LABEL)
    assert done.terminated.tolist() == [True, False, False, False]
    assert "'Dones'" in done.notes[0]
    terminal = read(*write(columns | {"terminals": flags}), LABEL)
    assert terminal.terminated.tolist() == [True, True, False, False]


def test_discounts(write):
    columns = batch(PAIR, 3) | {"discount": [0.0, None, 1.0]}
    np.testing.assert_array_equal(read(*write(columns)).discount, [0, math.nan, 1])
    for bad in (1.5, -0.1, math.nan):
        columns["discount"][2] = bad
        assert place(refusal(*write(columns))) == ("invalid_data", 2, "discount")


def test_a_vector_spread_over_columns_is_in_numeric_order(write):
    columns = {f"{name}_{n}": [float(n)] for name in ("obs", "next_obs") for n in range(12)}
    body = write(dict(sorted(columns.items())) | {"reward": [1]})
    assert read(*body, PAIR._replace(size=12)).obs.tolist() == [list(range(12))]
    assert "12 columns" in refusal(*body, PAIR).detail


def test_limits(write):
    columns = batch(LABEL, 4)
    columns["obs"][3] = "é" * 21
    assert len(read(*write(columns), LABEL, max_label_length=21)) == 4
    assert place(refusal(*write(columns), LABEL, max_label_length=20)) == (
        "limit_exceeded",
        3,
        "obs",
    )
    assert refusal(*write(batch(PAIR, 6000)), max_expanded_bytes=200_000).code == "too_large"
