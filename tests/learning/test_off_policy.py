"""Ratios and actions: the updates against plain NumPy, and problems whose answers are known."""

from itertools import product

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from tdserve.errors import Diverged, InvalidSnapshot
from tdserve.learning import ALGORITHMS, NO_CHOICES, Choices, Links, Transitions
from tests.learning import paper, plain_episodes
from tests.learning.streams import (
    ROUTES,
    SCHEDULE,
    arbitrary,
    both_layouts,
    both_routes,
    coded,
    copied,
    for_policy,
    laid_out,
    tangled,
)
from tests.support import decisions
from tests.support.learners import compressed, dense_batch, densified, new_learner

SIZE = 4


def plain(batch, links, choices, decay):
    """The batch with z, and with actions as blocks, which is the order that users see."""
    obs, ahead, ratio = batch.obs, batch.next_obs, np.ones(len(batch.reward))
    if choices is NO_CHOICES:
        ratio = batch.ratio
    else:
        obs = np.array([np.kron(np.eye(3)[a], x) for a, x in zip(choices.action, obs, strict=True)])
        ahead = np.array([np.kron(p, x) for p, x in zip(choices.next_probs, ahead, strict=True)])
    z = obs.copy()
    for i, before in enumerate(plain_episodes.continued(batch, links)):
        if before is not None:
            chance = 1 if choices is NO_CHOICES else choices.next_probs[before, choices.action[i]]
            z[i] += decay * batch.discount[before] * chance * z[before]
        z[i] *= ratio[i]
    return batch._replace(obs=obs, next_obs=ahead, trace=z)


def in_blocks(learner, route):
    return learner.theta().reshape(-1, 3).T.ravel() if route == "actions" else learner.theta()


@both_routes
@both_layouts
@pytest.mark.parametrize("decay", [0, 0.6])
def test_each_update_is_its_equation(route, sparse, decay):
    batch, links = tangled(arbitrary(400, SIZE))
    batch, choices = for_policy(batch, route)
    rows = plain(batch, links, choices, decay)
    start = np.linspace(-1, 1, rows.obs.shape[1])
    iterates = paper.td(rows, SCHEDULE, start)
    expected = {
        "td": ({"step_size": SCHEDULE}, iterates[-1]),
        "averaged_td": ({"step_size": SCHEDULE}, iterates.mean(axis=0)),
        "ctd": ({"step_size": 0.05, "epoch_length": 37}, paper.ctd(rows, 0.05, start, 37)),
        "lstd": ({}, plain_episodes.lstd(rows, rows.trace)),
    }
    for algorithm, (form, theta) in expected.items():
        form |= {"trace_decay": decay, "initial_theta": start.tolist(), **ROUTES[route]}
        learner = new_learner(SIZE, sparse, algorithm=algorithm, **form)
        learner.update(laid_out(batch, sparse), links, choices)
        assert_allclose(in_blocks(learner, route), theta, atol=1e-9, err_msg=algorithm)


@both_routes
@pytest.mark.parametrize(("size", "active"), [(SIZE, None), (8, 1)], ids=["dense", "table"])
@pytest.mark.parametrize(("decay", "half_life"), [(0, None), (0.6, None), (0, 300)])
def test_the_default_is_weighted_least_squares(route, size, active, decay, half_life):
    stream = coded(3000, size, active) if active else arbitrary(3000, size)
    batch, choices = for_policy(stream, route)
    form = {"trace_decay": decay, "half_life": half_life, "active": active, **ROUTES[route]}
    learner = new_learner(size, bool(active), **form)
    learner.update(batch, Links(), choices)
    rows = plain(densified(batch, size), Links(), choices, decay)
    weights = 2 ** (-np.arange(3000)[::-1] / (half_life or np.inf))
    expected = plain_episodes.lstd(rows, weights[:, None] * rows.trace)
    assert_allclose(in_blocks(learner, route), expected, atol=1e-7)
    weights *= batch.ratio if route == "ratios" else 1
    effective = learner.analysis().diagnostics().effective_transitions
    assert effective == pytest.approx(weights.sum() ** 2 / (weights @ weights))


@pytest.mark.parametrize("algorithm", ALGORITHMS)
@pytest.mark.parametrize("form", [{}, {"trace_decay": 0.7, "half_life": 200}], ids=str)
@pytest.mark.parametrize("active", [None, 1], ids=["dense", "table"])
def test_ratios_of_one_and_a_single_action_change_nothing(algorithm, form, active):
    batch, links = tangled(coded(900, 9, 1) if active else arbitrary(900, 9))
    ones, found = np.ones(len(batch.reward)), []
    for setting, rows, choices in [
        ({}, batch, NO_CHOICES),
        ({"off_policy": True}, batch._replace(ratio=ones), NO_CHOICES),
        ({"actions": 1}, batch, Choices(np.zeros(len(ones), np.int64), ones[:, None])),
    ]:
        learner = new_learner(
            9, bool(active), active=active, algorithm=algorithm, **form, **setting
        )
        learner.update(rows, links, choices)
        report = learner.analysis().diagnostics()
        assert "weak_overlap" not in [warning.code for warning in report.warnings]
        found.append([*learner.theta(), report.sampling_error, report.effective_transitions])
    assert_allclose(found[1:], [found[0]] * 2, rtol=1e-9)


@both_routes
@pytest.mark.parametrize("algorithm", ALGORITHMS)
@pytest.mark.parametrize("decay", [0, 0.7])
def test_the_off_policy_walk(route, algorithm, decay):
    walk = decisions.walk()
    learner = walk.trained(walk.log(60_000, 0), route, algorithm=algorithm, trace_decay=decay)
    values, lower, upper = walk.answers(learner, route)
    # The gambler's ruin, at odds of 2 to 3.
    truth = 2 * (1 - (2 / 3) ** np.arange(1, 6)) / (1 - (2 / 3) ** 6) - 1
    assert_allclose(values, truth, atol=0.06)
    assert ((lower - 1e-6 < truth) & (truth < upper + 1e-6)).sum() >= 4
    assert "weak_overlap" not in codes(learner)


def codes(learner):
    return {w.code: w.message for w in learner.analysis().diagnostics().warnings}


def on_baird(count, **form):
    baird = decisions.baird()
    return baird.trained(
        baird.log(count, 0), "ratios", initial_theta=decisions.BAIRDS_START, **form
    )


@pytest.mark.parametrize(("step", "count"), [(2**-6, 1000), (2**-9, 3000), ("auto", 300)])
def test_td_diverges_on_bairds_example_and_says_what_would_not(step, count):
    learner = on_baird(count, algorithm="td", step_size=step)
    assert learner.analysis().diagnostics().status == "diverging"
    assert np.abs(learner.theta()).max() > 30
    assert "tdrc or lstd" in codes(learner)["unstable_data"]


def test_an_overflow_on_bairds_example_says_so_too():
    with pytest.raises(Diverged, match="tdrc or lstd"):
        on_baird(200_000, algorithm="td", step_size=2**-4)


@pytest.mark.parametrize("algorithm", ["lstd", "averaged_td"])
def test_the_fixed_point_of_bairds_example_is_zero(algorithm):
    learner = on_baird(3000, algorithm=algorithm)
    assert_allclose(learner.values(decisions.baird().basis), 0, atol=1e-7)
    assert codes(learner).keys() <= {"dependent_features"}


@both_routes
def test_frozen_lakes_best_policy_is_valued_from_random_play(route):
    lake, _ = decisions.frozen_lake()
    assert lake.values[0] == pytest.approx(0.542, abs=5e-4)  # As value iteration is known to give.
    learner = lake.trained(lake.log(400_000, 0), route)
    _, lower, upper = lake.answers(learner, route)
    assert ((lower < lake.values) & (lake.values < upper)).all()
    assert upper[0] - lower[0] < 0.2
    assert not codes(learner)


def without(problem, state, action):
    """The log never takes this action there, and the policy does so half of the time."""
    acts, wants = problem.acts.copy(), problem.wants.copy()
    acts[state, action], wants[state] = 0, (1 - 0.5) / (wants.shape[1] - 1)
    wants[state, action] = 0.5
    return problem.with_(acts=acts / acts.sum(axis=1, keepdims=True), wants=wants)


@both_routes
@pytest.mark.parametrize("statistics", [True, False])
@pytest.mark.parametrize("basis", [None, np.eye(5)], ids=["table", "one-hot vectors"])
def test_an_action_that_the_data_lacks_is_reported(route, statistics, basis):
    walk = without(decisions.walk(), 3, 0).with_(basis=basis)
    learner = walk.trained(walk.log(5000, 0), route, statistics=statistics)
    assert "takes actions that the data lacks" in codes(learner)["weak_overlap"]
    assert np.isnan(walk.answers(learner, route)[1]).all()


@both_routes
def test_so_is_one_that_no_single_feature_shows(route):
    basis = np.eye(5) + np.random.default_rng(0).normal(0, 0.3, (5, 5))
    walk = without(decisions.walk(), 3, 0).with_(basis=basis)
    walk.wants[3] = 1, 0
    learner = walk.trained(walk.log(5000, 0), route)
    assert "weak_overlap" in codes(learner)
    assert np.isnan(walk.answers(learner, route)[1][2:4]).all()


@both_routes
def test_a_value_that_cannot_lead_to_the_gap_keeps_its_interval(route):
    walk = without(decisions.walk(), 1, 0)
    walk.wants[1], walk.wants[3] = (1, 0), (0, 1)
    learner = walk.trained(walk.log(5000, 0), route)
    values, lower, upper = walk.answers(learner, route)
    assert np.isnan(values[1:]).tolist() == [True, False, False, False]
    assert np.isnan(lower).tolist() == [True, True, True, False, False]
    assert (lower[3:] - 1e-9 <= walk.values[3:]).all()
    assert (walk.values[3:] <= upper[3:] + 1e-9).all()


def test_an_action_that_neither_policy_takes_is_no_fault():
    walk = decisions.walk()
    walk.acts[3] = walk.wants[3] = 0, 1
    learner = walk.trained(walk.log(5000, 0), "actions")
    assert not codes(learner)
    assert not np.isnan(walk.answers(learner, "actions")[1][2])


@pytest.mark.parametrize(
    ("ratios", "decay", "expected"),
    [
        (lambda rng, n: rng.lognormal(-4.5, 3, n), 0, "A few ratios dominate"),
        (lambda rng, n: 100.0 * (rng.random(n) < 0.01), 0, "A few ratios dominate"),
        (lambda rng, n: rng.choice([0.1, 0.1, 2.8], n), 1, "lower trace_decay"),
        (lambda rng, n: rng.choice([1 / 0.4, 1 / 1.6], n), 0, "upside down"),
        (lambda rng, n: rng.choice([0.4, 1.0], n), 0, "clipped"),
        (lambda rng, n: rng.choice([0.0, 0.0, 0.0, 4.0], n), 0, None),
        (lambda rng, n: rng.lognormal(-0.5, 1, n), 0, None),
    ],
)
def test_ratios_that_cannot_be_trusted(ratios, decay, expected):
    rng, batch = np.random.default_rng(1), coded(10_000, 6, 1)
    batch = batch._replace(ratio=ratios(rng, 10_000), discount=np.full(10_000, 0.99))
    learner = new_learner(6, True, active=1, off_policy=True, trace_decay=decay)
    learner.update(batch._replace(terminated=batch.discount == 0))
    message = codes(learner).get("weak_overlap")
    assert expected in message if expected else message is None


@both_routes
def test_intervals_cover_where_there_is_no_warning(route):
    covered = []
    for seed in range(1000, 1080):
        problem = decisions.random_problem(seed, states=6)
        learner = problem.trained(problem.log(3000, seed), route)
        _, lower, upper = problem.answers(learner, route)
        if "weak_overlap" not in codes(learner) and (known := ~np.isnan(lower)).any():
            covered.append(
                ((lower - 1e-9 <= problem.values) & (problem.values <= upper + 1e-9))[known].mean()
            )
    assert len(covered) > 60
    assert 0.88 < np.mean(covered) < 0.995


def test_with_ratios_the_check_against_returns_is_silent():
    walk = decisions.walk()
    analysis = walk.trained(walk.log(20_000, 0), "ratios").analysis()
    assert analysis.diagnostics().return_gap is None
    assert np.isnan(analysis.mean_returns()).all()


@pytest.mark.parametrize("hidden", [False, True])
def test_with_actions_it_follows_the_log_only_while_the_policy_would(hidden):
    walk = decisions.walk().with_(wants=np.tile([0.0, 1.0], (5, 1)), discount=0.9)
    log = walk.with_(acts=np.tile([0.3, 0.7], (5, 1))).log(60_000, 0)
    if hidden:  # A walk that came by state 1 earns 10 more at the right end.
        episode = np.cumsum(log.terminated) - log.terminated
        came_by = np.isin(episode, episode[log.state == 1])
        log = log._replace(reward=log.reward + 10 * (came_by & (log.reward > 0)))
    learner = walk.trained(log, "actions")
    assert ("values_differ_from_returns" in codes(learner)) == hidden
    if not hidden:
        assert_allclose(learner.analysis().mean_returns(), walk.action_values.ravel(), atol=1e-9)


@both_routes
def test_a_forged_state_is_refused(route):
    batch, choices = for_policy(coded(200, 5, 1), route)
    form = {"active": 1, "trace_decay": 0.5, **ROUTES[route]}
    learner = new_learner(5, True, **form)
    learner.update(batch, Links(np.arange(200) % 7), choices)
    state = learner.state()
    restored = new_learner(5, True, **form)
    restored.load(copied(state))
    assert_array_equal(restored.theta(), learner.theta())
    for name in "overlap.totals", "overlap.cells", "overlap.features", "traces.notes":
        for forged in np.full_like(state[name], -1), state[name][..., 1:]:
            with pytest.raises(InvalidSnapshot):
                new_learner(5, True, **form).load(copied(state | {name: forged}))


@pytest.mark.parametrize("bias", [False, True])
def test_a_missing_constant_shows_where_the_actions_errors_cancel(bias):
    rng, count = np.random.default_rng(0), 5000
    obs, action = rng.normal(size=(count + 1, 2)), rng.integers(2, size=count)
    obs[:, 0] = 1 if bias else obs[:, 0]
    learner = new_learner(2, actions=2)
    batch = dense_batch(obs[:-1], 2.0 * action - 1, obs[1:], 0.9)
    learner.update(batch, Links(), Choices(action, np.tile([0.0, 1.0], (count, 1))))
    assert ("no_constant" in codes(learner)) != bias


def table_of(obs, reward, next_obs, ratio, discount):
    """Three states, with ratios."""
    obs, ahead = (compressed(np.eye(3), np.array(states)) for states in (obs, next_obs))
    discount = np.full(len(ratio), float(discount))
    batch = Transitions(obs, np.array(reward, float), ahead, discount, discount == 0)
    learner = new_learner(3, True, active=1, off_policy=True)
    learner.update(batch._replace(ratio=np.array(ratio, float)))
    return learner


def test_ten_heavy_rows_give_no_interval():
    rng = np.random.default_rng(0)
    obs = rng.permutation([0] * 300 + [1] * 5000)
    ratio = np.where(obs == 1, 1, 30 * (np.cumsum(obs == 0) % 30 == 0))
    learner = table_of(obs, obs * (rng.random(5300) < 0.1), obs, ratio, 0)
    rows = compressed(np.eye(3)[:2])
    lower, _ = learner.analysis().intervals(rows, learner.values(rows), 0.95)
    assert np.isnan(lower).tolist() == [True, False]


def test_rows_that_the_policy_would_not_make_are_no_fault():
    """They lead to a dead end, and one of them has a wild reward."""
    rng = np.random.default_rng(0)
    strays, reward = rng.random(4000) < 0.5, rng.random(4000)
    reward[np.flatnonzero(strays)[1500]] = 1e6
    learner = table_of([0] * 4000, reward, 1 * strays, 2 * ~strays, 0.9)
    assert learner.theta()[0] == pytest.approx(5, abs=0.2)
    assert not codes(learner)


@pytest.mark.parametrize("ratio", [1e-4, 0.5])
def test_ratios_that_fall_short_are_reported_whatever_the_features(ratio):
    learner = new_learner(SIZE, off_policy=True)
    learner.update(arbitrary(2000, SIZE)._replace(ratio=np.full(2000, ratio)))
    assert "clipped" in codes(learner)["weak_overlap"]


def test_the_first_rows_of_bairds_example_are_not_taken_for_divergence():
    baird = decisions.baird()
    for seed, count in product(range(10), [12, 16, 24]):
        form = {"algorithm": "tdrc", "step_size": 2**-6, "initial_theta": decisions.BAIRDS_START}
        learner = baird.trained(baird.log(count, seed), "ratios", **form)
        assert learner.analysis().diagnostics().status == "warming_up"
