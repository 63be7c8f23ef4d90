"""Singular sums, and intervals."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from tests.learning import paper
from tests.learning.streams import arbitrary, both_layouts, laid_out
from tests.support import problems
from tests.support.learners import batch_of, compressed, dense_batch, new_learner, trained
from tests.support.more_problems import cycle


def lstd(batch, sparse=False):
    learner = new_learner(batch.obs.shape[1], sparse, algorithm="lstd")
    learner.update(laid_out(batch, sparse))
    return learner


def bounds(learner, rows, confidence=0.95):
    return learner.analysis().intervals(rows, learner.values(rows), confidence)


@both_layouts
def test_mu_rank_and_distance(sparse):
    batch = arbitrary(500, 6)
    learner = new_learner(6, sparse, algorithm="td", step_size=0.01)
    learner.update(laid_out(batch, sparse))
    report, best = learner.analysis().diagnostics(), batch.obs @ paper.lstd(batch)
    assert report.rank == 6
    assert report.mu == pytest.approx(np.linalg.eigvalsh(batch.obs.T @ batch.obs / 500)[0])
    gap = np.linalg.norm(batch.obs @ learner.theta() - best) / np.linalg.norm(best)
    assert report.fixed_point_distance == pytest.approx(gap)


@both_layouts
def test_dependent_features_of_any_scale_give_the_same_values(sparse):
    batch = arbitrary(3000, 3)
    mixing = np.array([[1, 0, 0, 1, 0, 0.1], [0, 1, 0, 0, 0, 0.7], [0, 0, 1, 0, 0, 0]])
    mixing *= [1e-9, 1, 1e9, 1e-9, 1, 1e3]
    learner = lstd(batch._replace(obs=batch.obs @ mixing, next_obs=batch.next_obs @ mixing), sparse)
    report = learner.analysis().diagnostics()
    assert (report.rank, report.mu, report.assumptions.independent_features) == (3, 0, False)
    assert_allclose(mixing @ learner.theta(), paper.lstd(batch), rtol=1e-8)
    rows = compressed(mixing) if sparse else mixing
    assert_allclose(bounds(learner, rows), bounds(lstd(batch), np.eye(3)), rtol=1e-3)


@pytest.mark.parametrize("size", [13, 67, 130, 201])
@pytest.mark.parametrize("form", [{}, {"trace_decay": 0.5}, {"half_life": 300}], ids=str)
def test_wide_sums_are_numpys_in_the_same_bits_however_they_are_cut(size, form):
    batch = arbitrary(700, size)
    whole, pieces = (new_learner(size, algorithm="lstd", **form) for _ in range(2))
    whole.update(batch)
    for start, stop in pairwise([0, 1, 2, 63, 64, 65, 200, 330, 331, 699, 700]):
        pieces.update(batch.part(start, stop))
        if stop % 5 == 0:
            pieces.theta()
    assert_array_equal(*(learner.state()["statistics.sums"] for learner in (whole, pieces)))

    z, decay = batch.obs.copy(), form.get("trace_decay", 0)
    for i in range(1, 700):
        z[i] += decay * batch.discount[i - 1] * z[i - 1]
    weights = 2 ** (np.arange(-699, 1) / form.get("half_life", np.inf))
    system, drops = (
        whole.analysis().fit.system,
        batch.obs - batch.discount[:, None] * batch.next_obs,
    )
    assert_allclose(system.a, z.T * weights @ drops, atol=1e-9)
    assert_allclose(system.b, z.T * weights @ batch.reward, atol=1e-9)
    assert_allclose(system.gram, np.tril(batch.obs.T * weights @ batch.obs), atol=1e-9)


@pytest.mark.parametrize("closeness", [1, 1e-3, 1e-5, 0])
def test_many_features_give_the_same_answers_however_nearly_they_depend(closeness):
    """Mixing the features changes the weights, and takes the solve from one method to the other."""
    batch, mixing = arbitrary(4000, 40), np.eye(40, 41)
    mixing[0, 40], mixing[1] = 1, mixing[2] * bool(closeness) + (closeness or 1) * mixing[1]
    mixing = mixing[:, : 40 + (not closeness)] * np.geomspace(1e-6, 1e6, 40 + (not closeness))
    learner = lstd(batch._replace(obs=batch.obs @ mixing, next_obs=batch.next_obs @ mixing))
    assert learner.analysis().diagnostics().rank == 40
    assert_allclose(mixing @ learner.theta(), paper.lstd(batch), atol=1e-4)
    assert_allclose(bounds(learner, mixing), bounds(lstd(batch), np.eye(40)), atol=1e-3)


def test_many_features_with_no_fixed_point_give_no_interval():
    path = np.random.default_rng(0).normal(size=(2001, 40))
    path[:, 0] = 1
    learner = lstd(dense_batch(path[:-1], np.ones(2000), path[1:], 1.0))
    assert np.isnan(bounds(learner, path[:5])).all()


def test_a_state_seen_only_as_a_successor_keeps_its_initial_value():
    learner = new_learner(2, algorithm="lstd", initial_theta=[0, 10])
    learner.update(dense_batch([[1, 0]], [1], [[0, 1]], 0.5))
    assert learner.theta().tolist() == [6, 10]


def test_the_interval_of_a_mean_is_students():
    rewards = np.random.default_rng(0).normal(3, 2, 512)
    learner = lstd(dense_batch(np.ones((512, 1)), rewards, np.ones((512, 1)), 0))
    means = rewards.reshape(16, 32).mean(axis=1)
    half = 2.131450 * means.std(ddof=1) / np.sqrt(16)  # t at 97.5% with 15 degrees of freedom
    expected = [[rewards.mean() - half], [rewards.mean() + half]]
    assert_allclose(bounds(learner, np.ones((1, 1))), expected, rtol=1e-6)


@both_layouts
def test_no_interval_where_the_data_cannot_give_one(sparse):
    states = np.zeros(2000, int)
    states[:100], states[1000::200] = (
        1,
        2,
    )  # 1 is only seen in two blocks, 2 five times, and 3 never
    rows = np.eye(4)[states]
    batch = dense_batch(rows, np.random.default_rng(0).random(2000), rows, 0)
    asked = compressed(np.eye(4)) if sparse else np.eye(4)
    assert np.isnan(bounds(lstd(batch, sparse), asked)).tolist() == [[False, True, True, True]] * 2
    assert np.isnan(bounds(lstd(batch.part(0, 50), sparse), asked)).all()


def test_a_feature_seen_in_few_blocks_has_few_degrees_of_freedom():
    rows, held = np.eye(2)[(np.arange(2000) < 256).astype(int)], []
    for seed in range(300):
        batch = dense_batch(rows, np.random.default_rng(seed).normal(size=2000), rows, 0)
        lower, upper = bounds(lstd(batch), np.eye(2)[1:])
        held.append(lower[0] <= 0 <= upper[0])
    assert 0.92 <= np.mean(held) <= 0.98


@pytest.mark.parametrize("size", [16, 300], ids=["kept whole", "folded"])
def test_the_sampling_error_of_trending_features_is_a_bootstraps(size):
    rng, count = np.random.default_rng(0), 12_000
    clock = np.linspace(0, 1, count + 1)[:, None]
    sensors = np.sin(clock * rng.uniform(0, 20, size)) + rng.normal(0, 0.1, (count + 1, size))
    features = np.hstack([1000 * clock, clock**0, (5 + sensors) * 10 ** rng.uniform(-2, 2, size)])
    values = sensors @ rng.normal(size=size)
    rewards = values[:-1] - 0.9 * values[1:] + rng.normal(size=count)
    obs, drop = features[:-1], features[:-1] - 0.9 * features[1:]

    def solved(weights):
        return obs @ np.linalg.solve(obs.T * weights @ drop, obs.T * weights @ rewards)

    best = solved(1)
    draws = [solved(rng.exponential(size=count // 10).repeat(10)) - best for _ in range(12)]
    expected = np.sqrt(np.mean(np.square(draws)) / np.mean(best**2))
    report = lstd(dense_batch(obs, rewards, features[1:], 0.9)).analysis().diagnostics()
    assert 2 / 3 < report.sampling_error / expected < 3 / 2


def test_no_interval_outside_the_span_of_the_data_or_past_overflow():
    twins = dense_batch(np.ones((500, 2)), np.arange(500) % 7, np.ones((500, 2)), 0.5)
    lower, _ = bounds(lstd(twins), np.array([[1, 1], [1, 0], [1e308, 1e308]]))
    assert np.isnan(lower).tolist() == [False, True, True]


def test_an_interval_takes_in_the_sessions_own_estimate():
    problem = problems.example_1()
    learner = trained(problem, batch_of(problem, problem.sample(5000)), step_size=1e-5)
    lower, upper = bounds(learner, problem.features)
    assert_array_equal(lower, learner.values(problem.features))
    assert (upper > problem.values).all()


def test_data_without_noise_has_no_sampling_error():
    learner = trained(cycle(), batch_of(cycle(), cycle().sample(3000)), algorithm="ctd")
    lower, upper = bounds(learner, compressed(np.eye(20)))
    assert_allclose([lower, upper], [cycle().values] * 2, rtol=1e-4)
    assert learner.analysis().diagnostics().status == "converged"


@pytest.mark.parametrize("algorithm", ["averaged_td", "lstd"])
def test_an_analysis_is_frozen_and_serves_many_threads(algorithm):
    problem = replace(problems.example_2(), noise=1.0)
    batch = batch_of(problem, problem.sample(2000))
    learner, twin = (trained(problem, batch, algorithm=algorithm) for _ in range(2))
    analysis = learner.analysis()
    learner.update(batch._replace(reward=-batch.reward))
    with ThreadPoolExecutor(4) as pool:
        reports = list(pool.map(lambda _: analysis.diagnostics(), range(8)))
    assert reports == [twin.analysis().diagnostics()] * 8
    assert_array_equal(analysis.values(problem.features), twin.values(problem.features))
