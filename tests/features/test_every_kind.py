"""What every kind of features promises."""

from itertools import pairwise

import numpy as np
import pytest

from tdserve.arrays import Labels, Records, Sparse, nbytes
from tdserve.features import KINDS
from tests.features.support import SPECS, as_lists, batch, build, parse

BOX = {"low": [-1.0, 0.0, 5.0], "high": [1.0, 1e-3, 900.0]}
EXAMPLES = {
    "vector": {"kind": "vector", "size": 3},
    "bias": {"kind": "vector", "size": 3, "bias": True},
    "table": {"kind": "table"},
    "sparse": {"kind": "sparse", "size": 50},
    "tiles": {"kind": "tiles", **BOX},
    "many tilings": {"kind": "tiles", **BOX, "tilings": 300, "tiles": 2},
    "crowded hash": {"kind": "tiles", **BOX, "size": 19},
    "fourier": {"kind": "fourier", **BOX, "order": 2},
    "record": {"kind": "record", "fields": {"b": "category", "x": "number", "a": "category"}},
    "knots": {"kind": "record", "fields": {"x": {"knots": [-1, 0.5]}, "y": "number"}},
}
ROWS = 150


@pytest.fixture(params=EXAMPLES)
def settings(request):
    return EXAMPLES[request.param]


def observations(settings, start, end, seed):
    """Rows `start` to `end` of a fixed stream, read-only, as a reader might deliver them."""
    rng = np.random.default_rng(seed)
    shape = parse(settings).shape
    kind = shape.kind
    if kind == "record":
        codes = rng.integers(40, size=(ROWS, len(shape.categories)))[start:end]
        numbers = rng.normal(size=(ROWS, len(shape.numbers)))[start:end]
        return Records(frozen(numbers), Labels(frozen(codes), list(map(str, range(40)))), shape)
    if kind == "label":
        names, codes = np.unique(rng.integers(60, size=ROWS)[start:end], return_inverse=True)
        return Labels(frozen(codes), [f"s{name}" for name in names])
    if kind == "sparse":
        indices = (rng.integers(25, size=(ROWS, 1)) + np.array([25, 0]))[start:end].ravel()
        values = rng.normal(size=(ROWS, 2))[start:end].ravel()
        return Sparse(*map(frozen, (np.arange(0, len(indices) + 1, 2), indices, values)))
    low, high = np.array(BOX["low"]), np.array(BOX["high"])
    return frozen((low + (high - low) * rng.uniform(-0.1, 1.1, (ROWS, 3)))[start:end])


def frozen(array):
    array.flags.writeable = False
    return array


def stream(settings, start=0, end=ROWS):
    obs, next_obs = (observations(settings, start, end, seed) for seed in (1, 2))
    return batch(obs, next_obs, np.arange(start, end) % 7 == 3)


def saved(features):
    return {name: array.tolist() for name, array in features.state().items()}


def test_the_examples_cover_every_kind():
    assert {example["kind"] for example in EXAMPLES.values()} == set(KINDS)


@pytest.mark.parametrize("cuts", [range(ROWS + 1), [0, 0, 3, 4, 21, 21, 130, ROWS]])
def test_cuts_and_restarts_change_no_bit(settings, cuts):
    whole = build(settings)
    expected = list(zip(*map(as_lists, whole.expand(stream(settings))), strict=True))

    features, found = build(settings), []
    for start, end in pairwise(cuts):
        found += zip(*map(as_lists, features.expand(stream(settings, start, end))), strict=True)
        state, features = features.state(), build(settings)
        features.load(state)

    assert found == expected
    assert saved(features) == saved(whole)
    assert (features.size, features.nbytes) == (whole.size, whole.nbytes)


def test_rows_are_safe_to_hand_to_a_kernel(settings):
    features = build(settings)
    for rows in features.expand(stream(settings)):
        assert isinstance(rows, Sparse) == features.sparse
        assert features.size <= parse(settings).capacity
        if features.sparse:
            assert [array.dtype for array in rows] == [np.int64, np.int64, np.float64]
            assert all(array.flags.c_contiguous for array in rows)
            assert rows.indptr[[0, ROWS]].tolist() == [0, len(rows.indices)]
            assert 0 <= rows.indices.min() <= rows.indices.max() < features.size
            assert all(len(dict(row)) == len(row) for row in as_lists(rows))
        else:
            assert (rows.dtype, rows.shape) == (np.float64, (ROWS, features.size))
            assert rows.flags.c_contiguous


def test_lookup_agrees_with_expand_and_changes_nothing(settings):
    features, first = build(settings), stream(settings, 0, 20)
    rows, _ = features.expand(first)
    before = saved(features)

    assert as_lists(features.lookup(first.obs)) == as_lists(rows)
    features.lookup(stream(settings).obs)
    assert saved(features) == before


def test_expanded_bytes_foretells_the_allocation(settings):
    features, columns = build(settings), stream(settings)
    rows, _ = features.expand(columns)
    assert features.expanded_bytes(ROWS) == (0 if rows is columns.obs else nbytes(rows))


def test_filled_in_settings_can_be_sent_again(settings):
    spec = parse(settings)
    assert SPECS.validate_json(SPECS.dump_json(spec)) == spec
