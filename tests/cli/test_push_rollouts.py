"""Rollouts and recipes, from the file to the values."""

import io

import numpy as np
import pytest

from tests.formats.test_recipes import PATHS, QUERIES

# In each of two environments, 0 leads to 1, which pays 1 and ends. The arrays stop at a 0.
STATES = np.array([[0, 1], [1, 0], [0, 1], [1, 0], [0, 1]])


def values(client, name):
    estimate = client.session(name).estimate()
    return dict(zip(estimate.labels, estimate.theta, strict=True))


@pytest.mark.parametrize(
    "arrays",
    [
        {"obs": STATES, "dones": STATES},
        {"obs": STATES, "episode_starts": 1 - STATES},
        {"obs": np.vstack([STATES, [1, 0]]), "dones": STATES},
    ],
    ids=["flags", "start flags", "one more observation"],
)
def test_environments_side_by_side(arrays, push, client, name):
    np.savez(out := io.BytesIO(), rewards=STATES, **arrays)
    push(out.getvalue(), algorithm="lstd")
    assert values(client, name) == pytest.approx({"0": 0.5, "1": 1}, abs=1e-4)


def test_paths_with_counts(push, client, name):
    push(PATHS, discount=1, algorithm="lstd", sql=QUERIES[-1])
    assert values(client, name) == pytest.approx({"ad": 1 / 6, "mail": 2 / 3}, abs=1e-4)
