"""Given a step size, each algorithm is the paper's, on dense and on sparse rows."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.learning import paper
from tests.learning.streams import SCHEDULE, arbitrary, both_layouts, laid_out
from tests.support.learners import dense_batch, new_learner

STEPS = [0.03, SCHEDULE, {"c0": 0.2, "c": 10.0, "alpha": 1.0}]


def run(batch, sparse, start, **config):
    learner = new_learner(len(start), sparse, initial_theta=start.tolist(), **config)
    learner.update(laid_out(batch, sparse))
    return learner


def test_two_steps_worked_by_hand():
    # δ₀ = 1 gives θ₁ = (0.5, 0). δ₁ = 2 + 0.9 · 0.5 gives θ₂ = (0.5, 0.5 · 2.45 · 2).
    learner = new_learner(2, step_size=0.5)
    learner.update(dense_batch([[1, 0], [0, 2]], [1, 2], [[0, 2], [1, 0]], 0.9))
    assert_allclose(learner.iterate(), [0.5, 2.45])
    assert_allclose(learner.theta(), [0.5, 1.225])


@both_layouts
@pytest.mark.parametrize("size", [1, 8, 19])
@pytest.mark.parametrize("step_size", STEPS, ids=str)
def test_td_and_its_means(step_size, size, sparse):
    batch, start = arbitrary(1500, size), np.linspace(-1, 1, size)
    iterates = paper.td(batch, step_size, start)
    expected = [
        ({"algorithm": "td"}, iterates[-1]),
        ({}, iterates.mean(axis=0)),
        ({"averaging": "recent"}, np.average(iterates, axis=0, weights=np.arange(1, 1501))),
    ]
    for config, theta in expected:
        learner = run(batch, sparse, start, step_size=step_size, **config)
        assert_allclose(learner.theta(), theta, rtol=0, atol=1e-10)
        assert_allclose(learner.iterate(), iterates[-1], rtol=0, atol=1e-10)


def test_the_generator_is_splitmix64():
    assert paper.splitmix(0) == 0xE220A8397B1DCDAF  # the reference implementation's first output


@both_layouts
@pytest.mark.parametrize("radius", [None, 3.0, 0.5, 1e-3])
@pytest.mark.parametrize(
    ("step_size", "length", "size", "density"),
    [(0.1, 1, 3, 0.5), (0.1, 200, 5, 0.5), (SCHEDULE, 64, 5, 0.5), (0.5, 7, 60, 0.03)],
    ids=["epochs of one", "constant", "schedule", "most features untouched"],
)
def test_ctd(step_size, length, size, density, radius, sparse):
    batch, start = arbitrary(610, size, density=density), np.linspace(-1, 1, size)
    config = {"step_size": step_size, "epoch_length": length, "radius": radius, "seed": 2**63 - 1}
    expected = paper.ctd(batch, step_size, start, length, radius, config["seed"])
    theta = run(batch, sparse, start, algorithm="ctd", **config).theta()
    assert_allclose(theta, expected, rtol=0, atol=1e-10 * min(radius or 1, 1))


@both_layouts
def test_pooled_centering_takes_its_mean_over_all_data(sparse):
    batch, start = arbitrary(300, 4), np.zeros(4)
    config = {"step_size": 0.1, "epoch_length": 40, "centering": "pooled", "radius": 1.0}
    expected = paper.ctd(batch, 0.1, start, 40, radius=1.0, pooled=True)
    theta = run(batch, sparse, start, algorithm="ctd", **config).theta()
    assert_allclose(theta, expected, rtol=0, atol=1e-10)


@both_layouts
@pytest.mark.parametrize("size", [1, 4, 7, 33])
def test_lstd(size, sparse):
    batch = arbitrary(1500, size)
    theta = run(batch, sparse, np.ones(size), algorithm="lstd").theta()
    assert_allclose(theta, paper.lstd(batch), rtol=0, atol=1e-10)
