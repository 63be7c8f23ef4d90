"""A half-life: the weighted solution, what is left behind, and how well a change is followed."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tdserve.arrays import Sparse
from tdserve.learning import Links, Transitions
from tests.learning.streams import arbitrary, coded, laid_out
from tests.support.changes import Step, rise_for, track, weighted_error, weighted_lstd
from tests.support.honesty import alarms, coverage, warning_codes
from tests.support.learners import (
    batch_of,
    compressed,
    dense_batch,
    densified,
    new_learner,
    trained,
)
from tests.support.panels import FUNNEL, four_states, funnel, panel
from tests.support.problems import example_2, gridworld, long_horizon, random_walk

LAYOUTS = {"dense": (6, None), "sparse": (6, None), "table": (12, 1), "tiles": (24, 4)}
LAYOUTS["large tiles"] = 24, 4


def stream_for(layout, count):
    """A learner's arguments, and rows for it."""
    size, active = LAYOUTS[layout]
    batch = coded(count, size, active) if active else arbitrary(count, size)
    shape = {"active": active, "capacity": 2000 if layout == "large tiles" else None}
    return size, shape, batch if active else laid_out(batch, layout == "sparse")


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("trace_decay", [0, 0.8])
@pytest.mark.parametrize("half_life", [35.5, 900, 1e12])
def test_lstd_is_the_weighted_solution(layout, trace_decay, half_life):
    size, shape, batch = stream_for(layout, 9100)  # Just past 256 of the shortest half-life.
    settings = {"algorithm": "lstd", "half_life": half_life, "trace_decay": trace_decay}
    learner, plain = (
        new_learner(size, layout != "dense", **shape, **settings),
        densified(batch, size),
    )
    learner.update(batch)
    expected = plain.obs @ weighted_lstd(plain, half_life, trace_decay)
    assert_allclose(learner.values(batch.obs)[-500:], expected[-500:], rtol=1e-7, atol=1e-7)


@pytest.mark.parametrize("half_life", [None, 10, 700.5])
def test_effective_transitions(half_life):
    learner = new_learner(3, half_life=half_life, statistics=False)
    learner.update(arbitrary(1000, 3))
    weights = 0.5 ** (np.arange(1000) / (half_life or np.inf))
    expected = weights.sum() ** 2 / (weights @ weights)
    assert learner.analysis().diagnostics().effective_transitions == pytest.approx(expected)


def wandering(features, states, rewards, count, seed):
    """Among some states at random, at discount 0.5. Each is worth its reward plus their mean."""
    rng = np.random.default_rng(seed)
    path = rng.integers(len(states), size=count + 1)
    rows = features[np.array(states)[path]]
    return dense_batch(rows[:-1], np.array(rewards)[path[:-1]], rows[1:], 0.5)


TILES = np.eye(12)[[[0, 6], [0, 7], [1, 7], [3, 9], [3, 10], [4, 10]]].sum(axis=1)
LEFT_BEHIND = {
    "table": (np.eye(6), True, {"active": 1}),
    "one-hot": (np.eye(6), False, {}),
    "sparse": (np.eye(6), True, {}),
    "mixed": (np.eye(6) @ np.random.default_rng(0).normal(size=(6, 6)), False, {}),
    "tiles": (TILES, True, {"active": 2}),
    "large tiles": (TILES, True, {"active": 2, "capacity": 2000}),
}


SOLVED = [{"algorithm": "lstd"}, {}, {"trace_decay": 0.5}, {"anchored": True, "step_size": 0.01}]
STEPPED = [{"algorithm": "ctd"}, {"statistics": False}]


@pytest.mark.parametrize(
    ("layout", "form"),
    # Plain steps move all that shares a feature, so they cannot keep a value under mixed ones.
    [(n, form) for n in LEFT_BEHIND for form in SOLVED + (STEPPED if n != "mixed" else [])],
    ids=str,
)
def test_a_state_that_is_left_keeps_its_value_and_loses_its_interval(layout, form):
    features, sparse, shape = LEFT_BEHIND[layout]
    learner = new_learner(features.shape[1], sparse, half_life=60, **shape, **form)
    rows = compressed(features) if sparse else features

    def learn(states, rewards, count):
        batch = wandering(features, states, rewards, count, learner.transitions)
        with np.errstate(under="ignore", over="raise", invalid="raise"):
            learner.update(laid_out(batch, sparse))
        values = learner.values(rows)
        return values, ~np.isnan(learner.analysis().intervals(rows, values, 0.95)[0])

    last, known = learn([0, 1, 2], [9.0, 10.0, 11.0], 3000)
    assert_allclose(last[:3], [19, 20, 21], atol=0.4)
    assert known[:3].any() == form.get("statistics", True)
    for half_lives in 15, 30, 30, 200, 2000:
        values, known = learn([3, 4, 5], [-4.0, -5.0, -6.0], 60 * half_lives)
        assert_allclose(values[:3], last[:3], atol=0.2)
        assert_allclose(values[3:], [-9, -10, -11], atol=0.6)
        assert not known[:3].any()
        assert known[3:].any() == form.get("statistics", True)
    values, known = learn([0, 1, 2], [0.0, 1.0, 2.0], 1200)
    assert_allclose(values, [1, 2, 3, -9, -10, -11], atol=0.6)
    assert not known[3:].any()


@pytest.mark.parametrize("make", [example_2, gridworld])
@pytest.mark.parametrize("trace_decay", [0, 0.8])
def test_intervals_cover_the_new_values_ten_half_lives_after_a_change(make, trace_decay):
    problem = make().at(trace_decay)
    step = Step(rise_for(problem, 0.5), 10_000)
    found = track(problem, step, 14_000, range(60), half_life=1000, trace_decay=trace_decay)
    assert 0.88 <= found.coverage <= 0.995
    assert found.alarms <= 0.04


@pytest.mark.parametrize(
    ("form", "most"),
    [
        ({}, 1.001),
        ({"algorithm": "ctd"}, 1.5),
        ({"statistics": False}, 1.5),
        ({"algorithm": "ctd", "statistics": False}, 1.5),
        ({"statistics": False, "averaging": "uniform"}, 1.5),
        ({"algorithm": "td"}, 3),
        ({"step_size": {"c0": 0.3, "c": 1000.0}}, 3),
    ],
    ids=str,
)
def test_every_algorithm_follows_a_change(form, most):
    problem, seeds = long_horizon(), range(12)
    step = Step(rise_for(problem, 0.5), 20_000)
    best = weighted_error(problem, step, 200_000, seeds, 2000)
    assert track(problem, step, 200_000, seeds, half_life=2000, **form).error <= most * best


def test_intervals_by_episode_hold_with_a_half_life():
    problem = four_states()
    streams = (panel(problem, 200, 100, seed) for seed in range(60))
    assert 0.88 <= coverage(problem, streams, half_life=3000)[0] <= 0.995


def test_a_state_that_has_only_lately_come_has_a_fair_interval():
    rng, held = np.random.default_rng(0), []
    for _ in range(200):
        states = np.append(np.zeros(9000, int), rng.integers(2, size=1500))
        rows = Sparse(np.arange(len(states) + 1), states, np.ones(len(states)))
        zeros = np.zeros(len(states))
        learner = new_learner(2, True, active=1, half_life=600)
        learner.update(Transitions(rows, rng.normal(size=len(states)), rows, zeros, zeros == 0))
        late = compressed(np.eye(2)[1:])
        lower, upper = learner.analysis().intervals(late, learner.values(late), 0.95)
        held.append(lower[0] <= 0 <= upper[0])
    assert 0.91 <= np.mean(held) <= 0.99


def test_the_returns_that_are_shown_and_checked_are_the_recent_ones():
    problem = random_walk()
    step = Step(1.0, 12_000)
    stream = step.applied(problem.sample(300_000, 0))  # Past a scaling down of the sums.
    learner = trained(problem, batch_of(problem, stream), half_life=1000)
    assert_allclose(learner.analysis().mean_returns(), step.new_world(problem).values, rtol=0.2)
    assert warning_codes(learner) == []
    assert alarms(FUNNEL, (funnel(5000, seed=seed) for seed in range(3)), half_life=1000) == 1


def test_blocks_of_a_large_table_follow_its_rows_and_not_its_size():
    sizes = []
    for states in 2000, 20_000:
        batch = coded(60_000, states, 1)
        learner = new_learner(states, True, active=1, half_life=300)
        learner.update(batch)
        state = learner.state()
        sizes.append(sum(a.nbytes for name, a in state.items() if ".blocks." in name))
    assert sizes[1] <= 1.1 * sizes[0] <= 200_000


def table_rows(rows, discount=1.0):
    """From triples of a state, a reward, and the next state or None."""
    states, rewards, following = zip(*rows, strict=True)
    ended, count = np.array([state is None for state in following]), len(states)
    obs, ahead = (
        Sparse(np.arange(count + 1), np.array([state or 0 for state in column]), np.ones(count))
        for column in (states, following)
    )
    return Transitions(obs, np.array(rewards, float), ahead, discount * ~ended, ended)


@pytest.mark.parametrize("loop", [[(1, 1, 1)], [(1, 1, 2), (2, 1, 1)]], ids=["of one", "of two"])
@pytest.mark.parametrize("idle", [8, 20, 30])
def test_a_visit_that_is_not_over_is_no_endless_loop(loop, idle):
    """State 0 ends every second time, and is worth 2. The others are rare, and soon left."""
    home = [(0, 1, 0), (0, 1, None)]
    early = (home * 20 + [(0, 1, 1), (1, 1, 1), (1, 1, 2), (2, 1, 1), (1, 1, 0), (0, 1, None)]) * 9
    learner = new_learner(3, True, active=1, half_life=500)
    learner.update(table_rows(early + home * 250 * idle + [(0, 1, 1), *loop]))
    assert learner.theta()[0] == pytest.approx(2, abs=0.15)
    assert 0 < learner.theta()[1] < 50


def test_full_traces_give_the_weighted_returns_however_episodes_interleave():
    """Waves of visitors each come from state 0 or 1, and then all pay at state 2."""
    rng, rows, paid = np.random.default_rng(0), [], []
    for _ in range(10):
        sources = rng.integers(2, size=500)
        pays = 100 * (rng.random(500) < 0.1 + 0.6 * sources)
        rows += [(source, 0, 2) for source in sources] + [(2, pay, None) for pay in pays]
        paid += [*pays, *pays]
    batch, learner = table_rows(rows), new_learner(3, True, active=1, half_life=800, trace_decay=1)
    learner.update(batch, Links(np.arange(10_000) % 500))
    weights = 0.5 ** (np.arange(10_000)[::-1] / 800)
    expected = [np.average(paid, weights=weights * (batch.obs.indices == s)) for s in range(3)]
    assert_allclose(learner.theta(), expected, rtol=1e-9)
    assert_allclose(learner.analysis().mean_returns(), expected, rtol=1e-9)


@pytest.mark.parametrize(
    ("make", "short", "ample"), [(gridworld, 30, 300), (long_horizon, 60, 300)]
)
@pytest.mark.parametrize("algorithm", ["averaged_td", "lstd"])
def test_a_half_life_that_leaves_too_little_says_so(make, short, ample, algorithm):
    problem = make()
    for half_life, status, codes in (
        (short, "unknown", ["short_half_life"]),
        (ample, "converged", []),
    ):
        batch = batch_of(problem, problem.sample(5000))
        learner = trained(problem, batch, half_life=half_life, algorithm=algorithm)
        assert (learner.analysis().diagnostics().status, warning_codes(learner)) == (status, codes)


def test_final_states_end_episodes_as_flags_do():
    problem = random_walk()
    stream = Step(1, 1500).applied(problem.sample(300_000))
    flagged, learner = batch_of(problem, stream), new_learner(6, True, active=1, half_life=1000)
    ahead = flagged.next_obs._replace(indices=np.where(stream.terminated, 5, stream.next_state))
    ones = np.ones(len(stream.reward))
    learner.update(Transitions(flagged.obs, stream.reward, ahead, ones, ones == 0))
    assert warning_codes(learner) == ["dead_end_states", "drift"]
