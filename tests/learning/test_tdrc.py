"""TDRC: its update, that it holds where TD diverges, and that this costs little elsewhere."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from tdserve.errors import InvalidRequest
from tests.learning.streams import SCHEDULE, arbitrary, both_layouts, copied, laid_out
from tests.support.decisions import BAIRDS_START, baird
from tests.support.held_out import queue, tiled_field
from tests.support.learners import batch_of, dense_batch, new_learner, trained
from tests.support.more_problems import radial_basis, rare_states
from tests.support.problems import example_2, long_horizon


def plain_tdrc(batch, ratios, steps, decay):
    theta, h, z = np.zeros((3, batch.obs.shape[1]))
    last = 0.0
    for phi, reward, ahead, beta, rho, step in zip(*batch[:4], ratios, steps, strict=True):
        z, last = rho * (decay * last * z + phi), beta
        error = reward + beta * theta @ ahead - theta @ phi
        theta = theta + step * (error * z - beta * (1 - decay) * (h @ z) * ahead)
        h = h + step * (error * z - (h @ phi) * phi - h)
    return theta


def off_policy(size, sparse=False, algorithm="tdrc", **config):
    return new_learner(size, sparse, algorithm=algorithm, off_policy=True, **config)


def repelling(seed, count):
    """A walk to random states, where a policy that always goes to one of them makes TD diverge."""
    rng = np.random.default_rng(seed)
    while True:
        features, goal = rng.normal(0.5, 1, (5, 3)), rng.integers(5, size=5)
        a = features.T @ (features - 0.9 * features[goal])
        if np.linalg.eigvals(a / np.square(features).sum(axis=0)).real.min() < -0.15:
            break
    path, rewards = rng.integers(5, size=count + 1), rng.uniform(-1, 1, 5)
    batch = dense_batch(features[path[:-1]], rewards[path[:-1]], features[path[1:]], 0.9)
    return batch._replace(ratio=5.0 * (path[1:] == goal[path[:-1]]))


def watched(learner, batch):
    """The largest value, and every status, from the end of the warm-up on."""
    largest, statuses = 0.0, set()
    for stop in np.geomspace(100, len(batch.reward), 15).round().astype(int).tolist():
        learner.update(batch.part(learner.transitions, stop))
        largest = max(largest, np.abs(learner.values(batch.obs[:100])).max())
        statuses.add(learner.analysis().diagnostics().status)
    return largest, statuses


@both_layouts
@pytest.mark.parametrize("decay", [0, 0.6])
@pytest.mark.parametrize("step", [0.05, SCHEDULE], ids=["constant", "schedule"])
def test_a_given_step_matches_plain_numpy(sparse, decay, step):
    batch, count = arbitrary(600, 13, density=0.2), np.arange(600)
    ratios = np.random.default_rng(1).choice([0, 0.5, 1, 2], 600)
    learner = off_policy(13, sparse, step_size=step, trace_decay=decay)
    learner.update(laid_out(batch, sparse)._replace(ratio=ratios))
    steps = 0.1 * (50 / (50 + count)) ** 0.7 if step is SCHEDULE else np.full(600, step)
    assert_allclose(learner.theta(), plain_tdrc(batch, ratios, steps, decay), atol=1e-9)


@pytest.mark.parametrize("step", [1, 2.5, {"c0": 1, "c": 10}])
def test_a_step_that_cannot_shrink_h_is_refused(step):
    with pytest.raises(InvalidRequest, match="below 1"):
        new_learner(3, algorithm="tdrc", step_size=step)


@pytest.mark.parametrize("step", [2**-6, "auto"])
def test_baird_does_not_diverge(step):
    problem, learner = baird(), off_policy(8, step_size=step, initial_theta=BAIRDS_START)
    log, rows = problem.log(20_000, 0), problem.features
    batch = dense_batch(rows[log.state], log.reward, rows[log.next_state], problem.discount)
    largest, statuses = watched(learner, batch._replace(ratio=problem.ratios(log)))
    assert largest < 2 * 12  # The lower state starts at 12.
    assert "diverging" not in statuses
    values = learner.values(rows)
    assert np.abs(0.99 * values[6] - values).max() < 0.2  # These TD errors start at 8.9.


@pytest.mark.parametrize("config", [{}, {"half_life": 200}], ids=str)
@pytest.mark.parametrize("growth", [1.2, 2, 50])
def test_a_feature_that_only_grows_is_brought_to_its_fixed_point(growth, config):
    batch = dense_batch(np.ones((5000, 1)), np.zeros(5000), np.full((5000, 1), growth), 0.99)
    learner = off_policy(1, initial_theta=[1.0], **config)
    largest, _ = watched(learner, batch._replace(ratio=np.ones(5000)))
    assert largest < 5
    assert abs(learner.theta()[0]) < 1e-3


@pytest.mark.parametrize("seed", range(8))
def test_values_stay_near_the_largest_return_where_td_diverges(seed):
    stream = repelling(seed, 5000)
    td, tdrc = (watched(off_policy(3, algorithm=name), stream)[0] for name in ("td", "tdrc"))
    assert tdrc < 3 / (1 - 0.9) < td


@both_layouts
def test_cuts_and_restarts_change_no_bit_while_it_is_cautious(sparse):
    batch = laid_out(repelling(0, 1000), sparse)
    whole, learner = off_policy(3, sparse), off_policy(3, sparse)
    whole.update(batch)
    for start in range(0, 1000, 125):
        learner.update(batch.part(start, start + 125))
        state, learner = copied(learner.state()), off_policy(3, sparse)
        learner.load(state)
    assert_array_equal(learner.theta(), whole.theta())


def test_self_tuned_steps_do_not_depend_on_scale():
    batch, scales = repelling(1, 2000), np.array([2.0**-30, 1, 2.0**20])
    scaled = batch.mapped(lambda rows: rows * scales)._replace(reward=64 * batch.reward)
    usual, other = off_policy(3), off_policy(3)
    usual.update(batch)
    other.update(scaled)
    assert_allclose(other.theta() * scales, 64 * usual.theta(), rtol=1e-9)


@pytest.mark.parametrize(
    "make", [example_2, long_horizon, rare_states, radial_basis, queue, tiled_field]
)
def test_on_policy_it_is_about_as_accurate_as_td(make):
    problem = make()
    batches = [batch_of(problem, problem.sample(10_000, seed)) for seed in range(6)]
    td, tdrc = (
        [problem.error(trained(problem, b, algorithm=a, statistics=False).theta()) for b in batches]
        for a in ("td", "tdrc")
    )
    assert np.linalg.norm(tdrc) < 2 * np.linalg.norm(td)
