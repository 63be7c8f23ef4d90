"""Traces on interleaved episodes, against plain NumPy and known answers."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tdserve.learning import Links, fingerprints
from tdserve.limits import Limits
from tests.learning import paper, plain_episodes
from tests.learning.streams import SCHEDULE, arbitrary, coded, laid_out, tangled
from tests.support import problems
from tests.support.learners import batch_of, dense_batch, densified, new_learner, trained
from tests.support.panels import walkers

LAYOUTS = {
    "dense": (lambda: arbitrary(900, 11), 11, {"sparse": False}),
    "sparse": (lambda: laid_out(arbitrary(900, 11, density=0.3), True), 11, {"sparse": True}),
    "table": (lambda: coded(900, 30, 1), 30, {"sparse": True, "active": 1}),
    "small tiles": (lambda: coded(900, 40, 4), 40, {"sparse": True, "active": 4}),
    "large tiles": (lambda: coded(900, 40, 4), 40, {"sparse": True, "active": 4, "capacity": 2000}),
}


def learnt(layout, **config):
    """The learner, and its stream with dense rows."""
    make, size, shape = LAYOUTS[layout]
    batch, links = tangled(make())
    learner = new_learner(size, **shape, **config)
    learner.update(batch, links)
    return learner, densified(batch, size), links


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("decay", [0.3, 0.9, 1])
class TestAgainstNumPy:
    def test_td_and_its_mean(self, layout, decay):
        learner, batch, links = learnt(layout, step_size=SCHEDULE, trace_decay=decay)
        iterates = plain_episodes.td(batch, plain_episodes.traces(batch, links, decay), SCHEDULE)
        assert_allclose(learner.iterate(), iterates[-1], rtol=1e-9, atol=1e-9)
        assert_allclose(learner.theta(), iterates.mean(axis=0), rtol=1e-9, atol=1e-9)

    def test_lstd(self, layout, decay):
        learner, batch, links = learnt(layout, algorithm="lstd", trace_decay=decay)
        seen = batch.obs.any(axis=0)  # What is only ever a successor keeps its weight of 0.
        batch = batch._replace(obs=batch.obs[:, seen], next_obs=batch.next_obs[:, seen])
        theta = plain_episodes.lstd(batch, plain_episodes.traces(batch, links, decay))
        tolerance = 1e-2 if "tiles" in layout else 1e-9  # Their solutions differ off the data.
        assert_allclose(batch.obs @ learner.theta()[seen], batch.obs @ theta, atol=tolerance)

    def test_ctd(self, layout, decay):
        form = {"algorithm": "ctd", "step_size": 0.02, "epoch_length": 50, "trace_decay": decay}
        learner, batch, links = learnt(layout, **form)
        batch = batch._replace(trace=plain_episodes.traces(batch, links, decay))
        expected = paper.ctd(batch, 0.02, np.zeros(batch.obs.shape[1]), 50)
        assert_allclose(learner.theta(), expected, rtol=1e-9, atol=1e-9)


def test_a_long_trace_drops_only_what_has_faded():
    count = 400
    steps = np.eye(count + 1)
    batch = dense_batch(steps[:-1], np.arange(count) == count - 1, steps[1:], 1.0)
    learner = new_learner(count + 1, True, algorithm="td", step_size=1.0, trace_decay=0.95)
    learner.update(laid_out(batch, True))
    exact = 0.95 ** np.arange(count)[::-1]
    assert_allclose(learner.theta()[:-1], np.where(exact > 1e-3, exact, 0))


def test_a_large_feature_does_not_push_the_others_out_of_a_trace():
    """Each row of a long chain also has an amount in the thousands."""
    count = 150
    steps = np.column_stack([np.eye(count + 1), np.full(count + 1, 5000)])
    batch = dense_batch(steps[:-1], np.arange(count) == count - 1, steps[1:], 0.99)
    learner = new_learner(count + 2, True, algorithm="td", step_size=1.0, trace_decay=1)
    learner.update(laid_out(batch, True))
    assert_allclose(learner.theta()[:count], 0.99 ** np.arange(count)[::-1])


def test_rows_are_linked_by_their_observations_and_not_their_features():
    """Three readings in one tile, of which the third does not follow on from the second."""
    ones = np.ones((3, 1))
    here, there = np.array([[0.1], [0.2], [0.35]]), np.array([[0.2], [0.3], [0.4]])
    learner = new_learner(1, algorithm="td", step_size=0.5, trace_decay=1)
    links = Links(origin=fingerprints(here), destination=fingerprints(there))
    learner.update(dense_batch(ones, [0, 1, 1], ones, 1.0), links)
    assert learner.theta() == [0.5 * 2 + 0.5 * 1]


def test_equal_observations_have_one_fingerprint():
    dense = np.array([[0.0, 2, 3], [-0.0, 2, 3], [0, 3, 2]])
    rows = laid_out(dense_batch(dense, [0] * 3, dense, 1), True).obs
    reversed_rows = rows._replace(indices=rows.indices[::-1], values=rows.values[::-1])
    first, second, third = fingerprints(dense)
    assert first == second != third
    assert fingerprints(reversed_rows).tolist() == [third, second, first]


@pytest.mark.parametrize("sparse", [False, True])
def test_past_the_limit_the_longest_idle_episode_is_cut(sparse):
    """Ids 0, 1 and 2 start, 0 moves on, and 3 starts. Then each earns 1."""
    states = np.eye(6)
    obs, ahead = states[[0, 1, 2, 4, 3, 5, 5, 5, 5]], states[[4, 5, 5, 5, 5, 0, 0, 0, 0]]
    batch = dense_batch(obs, [0] * 5 + [1] * 4, ahead, [1] * 5 + [0] * 4)
    limits = Limits(max_open_episodes=3)
    learner = new_learner(6, sparse, algorithm="lstd", trace_decay=1, limits=limits)
    stepped = new_learner(6, sparse, algorithm="td", step_size=0.5, trace_decay=1, limits=limits)
    for each in learner, stepped:
        each.update(laid_out(batch, sparse), Links(np.array([0, 1, 2, 0, 3, 0, 1, 2, 3])))
    assert (stepped.theta()[:4] > 0).tolist() == [True, False, True, True]
    report = learner.analysis().diagnostics()
    assert (report.open_episodes, report.cut_episodes) == (0, 1)
    assert [warning.code for warning in report.warnings] == ["episodes_cut"]


def test_traces_speed_up_the_first_episodes_of_a_long_walk():
    walk, errors = problems.random_walk(19), {0: [], 0.8: []}
    for seed in range(20):
        stream = walk.sample(5000, seed)
        count = np.flatnonzero(stream.terminated)[9] + 1
        batch = batch_of(walk, problems.Stream(*(column[:count] for column in stream)))
        batch.reward[batch.terminated] = 2 * batch.reward[batch.terminated] - 1
        for decay, found in errors.items():
            theta = trained(walk, batch, algorithm="td", step_size=0.1, trace_decay=decay).theta()
            found.append(np.std(theta - (np.arange(1, 20) - 10) / 10))
    assert np.mean(errors[0.8]) < 0.6 * np.mean(errors[0])


@pytest.mark.parametrize("decay", [0.8, 1])
@pytest.mark.parametrize("algorithm", ["averaged_td", "ctd"])
@pytest.mark.parametrize("name", ["rescaled", "long horizon", "slow ring"])
def test_self_tuned_forms_are_as_good_as_lstd(name, algorithm, decay):
    problem, errors = problems.SUITE[name]().at(decay), []
    for seed in range(6):
        stream, ids = walkers(problem, 20_000, 4, seed)
        batch = batch_of(problem, stream)
        forms = (
            trained(problem, batch, ids, algorithm=a, trace_decay=decay)
            for a in (algorithm, "lstd")
        )
        errors.append([problem.error(learner.theta()) for learner in forms])
    own, best = np.linalg.norm(errors, axis=0)
    assert own <= 1.25 * best < 0.2


def test_a_dead_end_is_an_end_with_traces_too():
    """A corridor at discount 1 whose last state is never left, and has no flag."""
    states = np.eye(4)
    batch = dense_batch(states[[0, 1, 2] * 50], [0, 0, 1] * 50, states[[1, 2, 3] * 50], 1.0)
    learner = new_learner(4, True, active=1, trace_decay=0.7)
    learner.update(laid_out(batch, True))
    assert_allclose(learner.theta(), [1, 1, 1, 0])
    assert [w.code for w in learner.analysis().diagnostics().warnings] == ["dead_end_states"]
