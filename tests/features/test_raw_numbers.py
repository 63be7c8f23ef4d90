"""The bias term, tile coding and the Fourier basis."""

import math
from itertools import product

import numpy as np
import pytest

from tdserve.errors import InvalidSnapshot
from tests.features.support import active, batch, build

SQUARE = {"low": [0, -8], "high": [4, 8]}


def tiles_of(points, **settings):
    return active(build({"kind": "tiles", **settings}).lookup(np.array(points, float)))


def test_bias_appends_a_one():
    features = build({"kind": "vector", "size": 2, "bias": True})
    assert features.lookup(np.array([[3.0, -4.0]])).tolist() == [[3, -4, 1]]


def test_tile_indices_never_change():
    # Tiling t is shifted by (t, 3t mod 4) quarters of a tile, and cell (i, j) is 9t + 3i + j.
    # (1.2, 3) lies (2, 5) quarters from the corner: cells (0, 1), (0, 2), (1, 1) and (1, 1).
    assert tiles_of([[0, -8], [1.2, 3], [4, 8]], **SQUARE, tilings=4, tiles=2) == [
        [0, 9, 18, 27],
        [1, 11, 22, 31],
        [4, 17, 26, 35],
    ]


def test_hashed_tile_indices_never_change():
    # From a separate program in C, for the cells of the test above.
    assert tiles_of([[0, -8], [1.2, 3], [4, 8]], **SQUARE, tilings=4, tiles=2, size=1_000_003) == [
        [0, 269493, 737821, 805700],
        [78789, 340362, 641137, 774633],
        [72465, 292013, 671806, 817898],
    ]


@pytest.mark.parametrize("tilings", [1, 3, 8, 10])
@pytest.mark.parametrize("axis", [0, 1, 2])
def test_each_step_along_an_axis_changes_exactly_one_tile(tilings, axis):
    points = np.full((5 * tilings, 3), 0.4)
    points[:, axis] = (np.arange(5 * tilings) + 0.5) / (5 * tilings)
    rows = tiles_of(points, low=[0] * 3, high=[1] * 3, tilings=tilings, tiles=5)
    assert (np.count_nonzero(np.diff(rows, axis=0), axis=1) == 1).all()


def test_hashing_collides_no_more_than_chance():
    grid = np.array(list(product(np.arange(16) + 0.5, repeat=3)))
    rows = tiles_of(grid, low=[0] * 3, high=[16] * 3, tilings=1, tiles=16, size=4096)
    # As many balls as bins fill 1 − 1/e of them, give or take 20.
    assert len(np.unique(rows)) == pytest.approx(4096 * (1 - 1 / math.e), abs=60)


def test_fourier_features_are_the_cosines():
    features = build({"kind": "fourier", **SQUARE, "order": 2})
    points = np.random.default_rng(0).uniform(SQUARE["low"], SQUARE["high"], (20, 2))
    expected = [
        [math.cos(math.pi * (i * x / 4 + j * (y + 8) / 16)) for i, j in product(range(3), repeat=2)]
        for x, y in points
    ]
    np.testing.assert_allclose(features.lookup(points), expected, atol=1e-14)


@pytest.mark.parametrize("kind", ["tiles", "fourier"])
class TestBounds:
    def test_outliers_are_clipped_and_counted(self, kind):
        features = build({"kind": kind, **SQUARE})
        outside = np.array([[4, 8], [-1, 0], [1e308, -1e308]], float)
        on_the_edge = np.array([[4, 8], [0, 0], [4, -8]], float)

        rows, _ = features.expand(batch(outside, outside, [False, False, True]))

        np.testing.assert_equal(rows, features.lookup(on_the_edge))
        assert features.clipped == 3  # Two of obs, and the one next_obs that is not ignored.

    @pytest.mark.parametrize(("low", "high"), [(0.0, 5e-324), (-1.7e308, 0.0), (1e308, 1.7e308)])
    def test_extreme_ranges_map_like_any_other(self, kind, low, high):
        extreme = build({"kind": kind, "low": [low], "high": [high]})
        plain = build({"kind": kind, "low": [0], "high": [1]})
        np.testing.assert_equal(
            extreme.lookup(np.array([[-1.79e308], [1.79e308]])),
            plain.lookup(np.array([[0.0], [1.0]])),
        )

    def test_a_negative_saved_count_is_refused(self, kind):
        with pytest.raises(InvalidSnapshot, match="clipped"):
            build({"kind": kind, **SQUARE}).load({"clipped": np.array(-1)})
