"""Intervals by episode."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from tdserve.arrays import NO_EPISODE
from tdserve.learning import Links
from tdserve.limits import Limits
from tests.learning import paper, plain_episodes
from tests.support import problems
from tests.support.honesty import coverage
from tests.support.learners import batch_of, rows_of, trained
from tests.support.panels import four_states, panel, walkers


def half_widths(problem, stream, ids, sparse=None, **config):
    learner = trained(problem, batch_of(problem, stream, sparse), ids, **config)
    rows = rows_of(problem, np.arange(problem.states), sparse)
    lower, upper = learner.analysis().intervals(rows, learner.values(rows), 0.95)
    return (upper - lower) / 2


@pytest.mark.parametrize("sparse", [False, True], ids=["dense", "table"])
@pytest.mark.parametrize("decay", [0, 0.8])
def test_the_spread_is_the_sandwich_estimate_over_hashed_groups(sparse, decay):
    problem = four_states()
    stream, ids = panel(problem, 300, 20)
    batch = batch_of(problem, stream, sparse=False)
    z = plain_episodes.traces(batch, Links(ids), decay)
    drops = batch.obs - batch.discount[:, None] * batch.next_obs
    errors = batch.reward - drops @ plain_episodes.lstd(batch, z)
    first = {id: group for group, id in enumerate(list(dict.fromkeys(ids))[:32])}
    members = np.eye(32)[[first.get(id, paper.splitmix(int(id)) % 32) for id in ids]].T
    moves = np.linalg.solve(z.T @ drops, (members @ (errors[:, None] * z)).T)
    concentration = np.square(members @ batch.obs / batch.obs.sum(axis=0)).sum(axis=0)
    error = np.sqrt(np.square(moves).sum(axis=1) / (1 - concentration))
    expected = stats.t.ppf(0.975, 1 / concentration - 1) * error
    found = half_widths(problem, stream, ids, sparse, trace_decay=decay)
    assert_allclose(found, expected, rtol=0.005)


@pytest.mark.parametrize(("ids", "steps"), [(6, 300), (20, 100), (500, 8)])
def test_hidden_differences_between_ids_are_covered(ids, steps):
    problem = four_states()
    assert min(coverage(problem, (panel(problem, ids, steps, seed) for seed in range(60)))) > 0.86


def test_without_the_ids_they_are_not():
    problem = four_states()
    streams = ((panel(problem, 20, 200, seed)[0], ()) for seed in range(20))
    assert coverage(problem, streams)[0] < 0.6


def test_few_ids_and_rare_ids_leave_the_blocks_of_time():
    problem = four_states()
    stream, ids = walkers(problem, 4000, 4)
    one_dominates = np.where(np.arange(4000) % 3 == 0, np.arange(4000), 0)
    mostly_blank = np.where(np.arange(4000) % 3 == 0, np.arange(4000), NO_EPISODE)
    for some in ids, one_dominates, mostly_blank:
        assert_array_equal(half_widths(problem, stream, some), half_widths(problem, stream, ()))


def test_a_state_that_one_id_alone_has_seen_has_no_interval():
    problem = four_states()
    stream, ids = panel(problem, 100, 100)
    own = ids == ids[0]
    stream.state[own] += 4
    stream.next_state[own] += 4
    eight = problems.Problem.of_matrix(np.eye(8), np.zeros(8), 0.9)
    assert np.isnan(half_widths(eight, stream, ids)).tolist() == [False] * 4 + [True] * 4


def test_wide_rows_and_folded_groups_come_near_the_exact_spread():
    problem = replace(problems.random_chain(100, 1, 0.9), basis=None, noise=0.5)
    stream, ids = panel(problem, 60, 300)
    exact = half_widths(problem, stream, ids)
    assert_allclose(half_widths(problem, stream, ids, sparse=False), exact, rtol=0.15)
    folded = half_widths(problem, stream, ids, limits=Limits(max_session_bytes=2**21))
    assert not np.array_equal(folded, exact)
    assert_allclose(folded, exact, rtol=0.15)


def test_the_first_releases_sessions_keep_their_intervals():
    problem = four_states()
    stream, ids = panel(problem, 50, 50)
    with_ids, without = (half_widths(problem, stream, some, rules=1) for some in (ids, ()))
    assert_array_equal(with_ids, without)
