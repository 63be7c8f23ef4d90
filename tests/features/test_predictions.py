"""Tile coding, through a real server, against the best constant on held-out returns."""

import numpy as np
import pytest

from benchmarks import tile_coding


def test_returns_stop_at_the_end_of_an_episode():
    returns = tile_coding.discounted_returns([1, 2, 4, 8], [False, True, False, False], 0.5)
    assert returns.tolist() == [2, 2, 8, 8]


@pytest.fixture(scope="module")
def car():
    return tile_coding.mountain_car(episodes=600)


@pytest.mark.parametrize("hashing", [{}, {"size": 4096}])
def test_mountain_car(client, name, car, hashing):
    tiles = {"kind": "tiles", **car.bounds, **hashing}
    assert tile_coding.relative_error(client, name, car, tiles) < tile_coding.TARGET


def test_machine_temperature(client, name, shared_data):
    task = tile_coding.machine_temperature(shared_data)
    tiles = {"kind": "tiles", **task.bounds}
    assert tile_coding.relative_error(client, name, task, tiles) < tile_coding.TARGET


def test_the_diagnostics_count_clipped_observations(client, name):
    session = client.create(name, discount=0, features={"kind": "tiles", "low": [0], "high": [1]})
    session.send([[0.5], [7.0]], [1, 1], [[7.0], [9.0]], [False, True])
    at_the_edge, beyond = session.predict(np.array([[1.0], [50.0]])).values
    assert beyond == at_the_edge > 0
    assert session.diagnostics().clipped == 2
