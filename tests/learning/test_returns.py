"""The check against observed returns: its figures, when it warns, and when it must not."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal

from tdserve.arrays import Sparse
from tdserve.learning import Links, Transitions
from tests.learning import plain_episodes
from tests.learning.streams import arbitrary, coded, laid_out, tangled
from tests.support import problems
from tests.support.honesty import DIFFERS, alarms, warning_codes
from tests.support.learners import batch_of, dense_batch, densified, new_learner, trained
from tests.support.panels import (
    FUNNEL,
    four_states,
    funnel,
    merged_ring,
    rare_jackpot,
    shuffled,
    walkers,
)


@pytest.mark.parametrize("form", [{}, {"trace_decay": 0.6}, {"algorithm": "td"}], ids=str)
def test_a_tables_mean_returns_are_those_of_a_backward_pass(form):
    batch, links = tangled(coded(3000, 30, 1))
    learner = new_learner(30, True, active=1, **form)
    learner.update(batch, links)
    batch = densified(batch, 30)
    returns = plain_episodes.returns(batch, links, learner.theta())
    visited = batch.obs.any(axis=0)
    expected = returns @ batch.obs[:, visited] / batch.obs.sum(axis=0)[visited]
    found = learner.analysis().mean_returns()
    assert_allclose(found[visited], expected, atol=1e-9)
    assert np.isnan(found[~visited]).all()


@pytest.mark.parametrize("layout", ["dense", "sparse", "table", "tiles"])
def test_the_gap_is_that_of_a_regression_on_the_returns(layout):
    active = {"table": 1, "tiles": 3}.get(layout)
    stream = coded(2000, 21, active) if active else laid_out(arbitrary(2000, 21), layout != "dense")
    batch, links = tangled(stream)
    learner = new_learner(21, layout != "dense", active=active)
    learner.update(batch, links)
    batch, theta = densified(batch, 21), learner.theta()
    fitted = np.linalg.lstsq(batch.obs, plain_episodes.returns(batch, links, theta))[0]
    expected = np.linalg.norm(batch.obs @ (fitted - theta)) / np.linalg.norm(batch.obs @ theta)
    assert learner.analysis().diagnostics().return_gap == pytest.approx(expected, rel=1e-6)


def test_the_funnel_is_caught_and_full_traces_mend_it():
    stream, ids = funnel(4000)
    batch, bought = batch_of(FUNNEL, stream), np.zeros(4000)
    np.add.at(bought, ids, stream.reward)
    rates = [bought[ids[stream.state == source]].mean() for source in (0, 1)]
    plain, traced = (trained(FUNNEL, batch, ids, trace_decay=decay) for decay in (0, 1))
    assert_allclose(plain.theta()[:3], bought.mean())
    assert_allclose(plain.analysis().mean_returns()[:2], rates)
    assert warning_codes(plain) == [DIFFERS]
    assert_allclose(traced.theta()[:2], rates)
    assert warning_codes(traced) == []


def test_a_small_gap_is_no_cause_for_alarm_however_certain():
    stream, ids = funnel(60_000, rates=(0.89, 0.93))
    learner = trained(FUNNEL, batch_of(FUNNEL, stream), ids)
    assert 0.01 < learner.analysis().diagnostics().return_gap < 0.03
    assert warning_codes(learner) == []


def test_one_rare_state_that_is_far_off_is_named():
    """One visitor in 400 comes from a source that never buys, which is 4% of the values' size."""
    rng, count = np.random.default_rng(0), 80_000
    source = (rng.random(count) < 1 / 400).astype(int)
    bought = (rng.random(count) < 0.9) & (source == 0)
    columns = [source, np.full(count, 2)], [np.zeros(count), bought], [np.full(count, 2)] * 2
    ends = np.arange(2 * count) % 2 == 1
    stream = problems.Stream(*(np.column_stack(column).ravel() for column in columns), ends)
    report = trained(FUNNEL, batch_of(FUNNEL, stream)).analysis().diagnostics()
    assert report.return_gap < 0.05
    assert f"state 1 is valued at {bought.mean():.3g} and returned" in report.warnings[0].message


def test_a_continuing_stream_with_merged_states_is_caught():
    ring = merged_ring()
    assert alarms(ring, ((ring.sample(20_000, seed), ()) for seed in range(5))) == 1


def test_wide_features_are_checked_too():
    """The funnel, with each state spread over 40 features that share nothing."""
    (stream, ids), rng = funnel(10_000), np.random.default_rng(1)
    variant = rng.integers(40, size=10_000)[ids]
    split = problems.Problem.of_matrix(np.eye(120), np.zeros(120), 1.0)
    stream = stream._replace(
        state=40 * stream.state + variant, next_state=40 * stream.next_state + variant
    )
    order = ids.argsort(kind="stable")
    batch = batch_of(split, problems.Stream(*(column[order] for column in stream)), sparse=False)
    assert warning_codes(trained(split, batch, ids[order])) == [DIFFERS]


@pytest.mark.parametrize("order", ["in order", "interleaved", "shuffled", "sorted"])
def test_markov_tables_raise_no_alarm(order):
    ring = replace(problems.slow_ring(), basis=None)
    for problem in problems.gridworld(), ring, rare_jackpot():
        streams = [walkers(problem, 2000, 8, seed) for seed in range(8)]
        if order != "interleaved":
            arrange = {"shuffled": shuffled, "sorted": problems.sorted_by_state}.get(order, tuple)
            streams = [(problems.Stream(*arrange(problem.sample(2000, s))), ()) for s in range(8)]
        assert alarms(problem, streams) == 0


def test_rows_that_never_follow_on_have_no_gap():
    batch = arbitrary(500, 5, density=1)
    learner = new_learner(5)
    learner.update(batch._replace(next_obs=batch.next_obs[::-1] + 1))
    assert learner.analysis().diagnostics().return_gap is None


def test_a_log_sorted_by_state_and_successor_has_no_gap():
    problem = four_states()
    stream = problem.sample(20_000)
    order = np.lexsort([stream.next_state, stream.state])
    learner = trained(problem, batch_of(problem, problems.Stream(*(c[order] for c in stream))))
    assert (learner.analysis().diagnostics().return_gap, warning_codes(learner)) == (None, [])


@pytest.mark.parametrize("order", ["in order", "short episodes"])
def test_wide_features_that_express_the_value_raise_no_alarm(order):
    for seed in range(4):
        rng = np.random.default_rng(seed)
        path = signal.lfilter([1], [1, -0.9], rng.normal(size=(12_001, 120)), axis=0)
        path[:, 0] = 1
        batch = dense_batch(path[:-1], path[:-1, 1] + rng.normal(size=12_000), path[1:], 0.9)
        learner = new_learner(120)
        learner.update(batch, Links(truncated=(np.arange(12_000) % 5 == 4) & (order != "in order")))
        assert warning_codes(learner) == []


def test_a_sample_that_is_unlike_the_whole_stream_is_no_gap():
    """Everyone goes from the first state to the second, and buys there ever more often."""
    count = 1_000_000
    bought = np.random.default_rng(0).random(count) < np.linspace(0.1, 0.2, count)
    second = np.arange(2 * count) % 2
    stream = problems.Stream(second, bought.repeat(2) * 1.0 * second, 1 - second, second == 1)
    learner = trained(FUNNEL, batch_of(FUNNEL, stream))
    assert learner.analysis().returns.shares.counts.sum() < count / 2
    assert_allclose(learner.analysis().mean_returns()[:2], bought.mean(), rtol=0.01)
    assert warning_codes(learner) == ["drift"]


def test_a_sample_that_misses_every_rare_reward_is_no_gap():
    count = 400_000
    path = np.eye(4)[np.random.default_rng(0).integers(4, size=count + 1)]
    learner = new_learner(4)
    learner.update(dense_batch(path[:-1], np.arange(count) == count - 5, path[1:], 0.9))
    assert warning_codes(learner) == []


def test_an_endless_path_is_let_go():
    count = 200_000
    path, ones = np.random.default_rng(0).integers(2000, size=count + 1), np.ones(count)
    obs, ahead = (Sparse(np.arange(count + 1), states, ones) for states in (path[:-1], path[1:]))
    learner = new_learner(2000, True, active=1)
    learner.update(Transitions(obs, ones, ahead, ones, ones == 0))
    assert len(learner.analysis().returns.places) == 0


def test_ids_that_never_end_do_not_pile_up():
    learner, count, sizes = new_learner(2, True, active=1), 100_000, []
    rows = Sparse(np.arange(count + 1), np.arange(count) % 2, np.ones(count))
    batch = Transitions(rows, np.ones(count), rows, np.full(count, 0.9), np.zeros(count, bool))
    for turn in range(8):
        learner.update(batch, Links(np.arange(count) + turn * count))
        sizes.append(sum(array.nbytes for array in learner.state().values()))
    assert max(sizes) < 1.1 * sizes[0] < 2**20
    report = learner.analysis().diagnostics()
    assert (report.open_episodes, report.cut_episodes, report.warnings) == (0, 0, [])


def test_the_check_is_the_first_thing_to_go_and_that_is_said():
    learner = new_learner(30, True, active=1)
    learner.update(coded(3000, 30, 1))
    learner.shed(1)
    report = learner.analysis().diagnostics()
    assert (report.return_gap, report.sampling_error is None) == (None, False)
    assert [warning.code for warning in report.warnings] == ["statistics_dropped"]
    assert "without the check against returns" in report.warnings[0].message
