"""Each warning about the data: raised where the fault is, and not by what only resembles it."""

import json
import re
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from tdserve.arrays import Columns
from tdserve.learning.diagnostics.twins import Twins
from tests.learning.streams import copied
from tests.support import problems
from tests.support.faults import (
    SHAPES,
    clean_run,
    columns_of,
    false_alarms,
    faults_of,
    fed,
    new_session,
    readings,
    spiked,
)
from tests.support.learners import compressed
from tests.support.more_problems import MORE, branching_table

BIASED = {"kind": "vector", "size": 1, "bias": True}
FORMS = [{}, {"algorithm": "lstd"}, {"statistics": False}, {"trace_decay": 0.8}]
some_forms = pytest.mark.parametrize("form", FORMS, ids=str)


def shop(reached="Checkout", left="checkout", visitors=200):
    obs, ahead = ["home", left] * visitors, [reached, "END"] * visitors
    return columns_of(obs, [0, 20] * visitors, ahead, [False, True] * visitors)


@some_forms
def test_a_label_spelt_in_two_ways_is_a_dead_end_and_a_twin(form):
    found = faults_of(fed(shop(), features="table", **form))
    assert found.keys() == {"dead_end_states", "similar_labels"}
    assert "'Checkout', 200 times" in found["dead_end_states"]
    assert "terminal_states" in found["dead_end_states"]
    assert "'Checkout' and 'checkout'" in found["similar_labels"]


def test_terminal_states_are_the_remedy_for_a_dead_end():
    assert faults_of(fed(shop("paid"), features="table")).keys() == {"dead_end_states"}
    assert not faults_of(fed(shop("paid"), features="table", terminal_states=["paid"]))


def test_a_dead_end_clears_once_it_is_left():
    session = fed(shop("paid"), features="table")
    session.stage(columns_of(["paid"], [0], ["home"]))()
    assert not faults_of(session)


@some_forms
def test_the_frontier_of_a_sampled_log_is_no_dead_end(form):
    here, there = np.random.default_rng(0).zipf(1.2, (2, 30_000)).astype(str)
    assert len(set(there) - set(here)) > 3000
    table = {"kind": "table", "max_states": 60_000}
    assert not faults_of(fed(columns_of(here, np.ones(30_000), there), features=table, **form))


def test_a_loop_that_earns_is_named_before_it_is_sure_to_be_endless():
    loop = columns_of(["home"] + ["trap"] * 12, np.ones(13), ["trap"] * 13)
    session = fed(Columns.join([shop("checkout"), loop]), features="table", discount=1)
    assert re.search("12 rewards in a loop.*'trap'", faults_of(session)["dead_end_states"])


@pytest.mark.parametrize(
    ("one", "other", "alike"),
    [
        ("cart", "CART", True),
        ("cart", " cart\t", True),
        ("check out", "checkout", True),
        ("a b", "a\u00a0b", True),
        ("caf\u00e9", "cafe\u0301", True),
        ("straße", "STRASSE", True),
        ("\ufeffhome", "home", True),
        ("7", "7.0", True),
        ("-7|uk", "-7.00|uk", True),
        ("home", "Home.", True),
        ("XO", "XO.", False),
        ("7", "70", False),
        ("7", "7.05", False),
        ("7", "007", False),
        ("1 2", "12", False),
        ("X O ", "XO  ", False),
        ("cafe", "caf\u00e9", False),
    ],
)
def test_which_labels_are_twins(one, other, alike):
    assert Twins(["first", one, "between", other]).among_first(4).tolist() == [[1, 3]] * alike


def test_twins_that_look_the_same_are_told_apart():
    found = faults_of(fed(shop("caf\u00e9", "cafe\u0301"), features="table"))
    assert r"'caf\xe9' and 'cafe\u0301'" in found["similar_labels"]


def test_twins_are_found_as_labels_come_and_only_new_labels_are_read():
    class Counted(list):
        read = 0

        def __getitem__(self, at):
            self.read += len(range(len(self))[at]) if isinstance(at, slice) else 1
            return super().__getitem__(at)

    labels = Counted(f"s{n}" for n in range(10_000))
    twins = Twins(labels)
    assert twins.among_first(10_000).tolist() == []
    labels += ["S77", "new", "New"]
    assert sorted(twins.among_first(10_003).tolist()) == [[77, 10_000], [10_001, 10_002]]
    assert twins.among_first(10_001).tolist() == [[77, 10_000]]
    assert labels.read < 10_010


@some_forms
@pytest.mark.parametrize("row", [0, 70, 31_234, 49_999])
@pytest.mark.parametrize("column", ["obs", "next_obs", "reward"])
def test_one_spike_is_named_with_its_row(form, row, column):
    stream = spiked(readings("uniform", 50_000), column, row, 1e6)
    what = "the reward" if column == "reward" else f"feature 0 of {column}"
    message = faults_of(fed(stream, features=BIASED, **form))["outliers"]
    assert f"{what} is 1,000,000 in row {row:,} " in message
    assert "over 99%" in message


@pytest.mark.parametrize(
    "sizes", [[1e6] * 6, [2e3, -1e4, 1e5, 1e6], [-9999] * 100, [3.4e38, 1e6]], ids=len
)
def test_several_spikes_do_not_hide_each_other(sizes):
    rows = np.random.default_rng(0).choice(20_000, len(sizes), replace=False)
    stream = spiked(readings("uniform", 20_000), "obs", (rows, 0), sizes)
    assert "outliers" in faults_of(fed(stream, features=BIASED, algorithm="lstd"))


@pytest.mark.parametrize("size", [3, 1500])
@pytest.mark.parametrize("sparse", [False, True])
def test_a_spike_is_judged_by_its_own_feature(size, sparse):
    """It is far smaller than the ordinary readings of another."""
    path = np.zeros((3001, size))
    path[:, -3:] = np.random.default_rng(0).random((3001, 3)) * [1e6, 0.01, 1]
    path[2222, -2] = 500
    obs, ahead = (compressed(rows) if sparse else rows for rows in (path[:-1], path[1:]))
    features = {"kind": "sparse" if sparse else "vector", "size": size}
    session = fed(columns_of(obs, np.ones(3000), ahead), features=features, statistics=False)
    assert f"feature {size - 2} of next_obs is 500 in row 2,221" in faults_of(session)["outliers"]


def test_a_table_has_outliers_in_its_rewards():
    stream = spiked(shop("checkout"), "reward", 301, 2e5)
    assert "the reward is 200,000" in faults_of(fed(stream, features="table"))["outliers"]


@pytest.mark.parametrize("shape", SHAPES)
def test_honest_numbers_are_no_outliers(shape):
    for seed, count in enumerate([40, 200, 1000, 5000, 30_000]):
        assert "outliers" not in faults_of(fed(readings(shape, count, seed), features=BIASED))


@pytest.fixture(scope="module")
def cartpole(shared_data):
    lines = (shared_data / "rllib-cartpole" / "large.json").read_text().splitlines()
    batches = list(map(json.loads, lines))
    names = "obs", "rewards", "new_obs", "dones"
    return columns_of(*(np.concatenate([batch[name] for batch in batches]) for name in names))


@some_forms
@pytest.mark.parametrize("bias", [False, True])
def test_cartpole_needs_a_constant(cartpole, form, bias):
    features = {"kind": "vector", "size": 4, "bias": bias}
    session = fed(cartpole, features=features, discount=0.99, **form)
    codes = [warning.code for warning in session.analysis().diagnostics().warnings]
    assert ("no_constant" in codes) == (not bias)
    assert bias or "values_differ_from_returns" not in codes


def test_a_missing_constant_shows_in_shuffled_rows(cartpole):
    rows = cartpole.take(np.random.default_rng(0).permutation(len(cartpole)))
    assert "their mean is 9.09" in faults_of(fed(rows, features=4, discount=0.99))["no_constant"]


@pytest.mark.parametrize("algorithm", ["averaged_td", "lstd"])
def test_four_rows_can_show_a_missing_constant(algorithm):
    x = [-0.5, 0.5, -1.5, 1.5]
    session = fed(columns_of(x, [10] * 4, x, True), features=1, discount=1, algorithm=algorithm)
    assert "returns near 10" in faults_of(session)["no_constant"]


def test_a_long_stream_says_where_the_values_should_be():
    """The feature is noise, and a reward of −2 is worth −20."""
    stream = replace(readings("normal", 200_000), reward=np.full(200_000, -2.0))
    message = faults_of(fed(stream, features=1))["no_constant"]
    assert re.search("too high.*returns near -20[.]", message)


@some_forms
def test_values_that_are_right_without_a_constant_raise_nothing(form):
    """x′ = 0.8 x + noise, and the reward is x, so the value is x / (1 − 0.8 β)."""
    for seed in range(10):
        path = [0.0]
        for noise in np.random.default_rng(seed).normal(size=300 * (1 + seed) ** 2):
            path.append(0.8 * path[-1] + noise)
        stream = columns_of(path[:-1], path[:-1], path[1:])
        assert "no_constant" not in faults_of(fed(stream, features=1, discount=0.99, **form))


@pytest.mark.parametrize("statistics", [True, False])
def test_an_estimate_that_lags_does_not_lack_a_constant(statistics):
    one_hot = replace(branching_table(3, 0.99), basis=np.diag([1.0, 2, 3]))
    for problem in problems.boyan_chain(), one_hot, problems.long_horizon():
        session = clean_run(problem, problem.sample(3000), step_size=1e-4, statistics=statistics)
        assert problem.error(session.learner.theta()) > 0.8
        assert not faults_of(session)


@pytest.mark.parametrize("layout", ["actions", "sparse"])
def test_a_constant_among_signed_features_is_not_said_to_be_missing(layout):
    """The reward is 1, so every value is 100. A thousand small steps come nowhere near."""
    rng = np.random.default_rng(0)
    path, action = rng.normal(size=(1001, 200)), rng.integers(3, size=1001)
    path[:, 0] = 1
    stream = columns_of(path[:-1], np.ones(1000), path[1:])
    if layout == "actions":
        settings = {"features": 200, "actions": 3}
        stream = replace(stream, action=action[:-1], next_action_probs=np.eye(3)[action[1:]])
    else:
        settings = {"features": {"kind": "sparse", "size": 200}}
        stream = replace(stream, obs=compressed(path[:-1]), next_obs=compressed(path[1:]))
    session = fed(stream, discount=0.99, statistics=False, step_size=1e-4, **settings)
    found = {w.code: w.message for w in session.analysis().diagnostics().warnings}
    assert list(found) == ["slow_progress", "no_statistics"]
    assert 80 < float(re.search(r"about (\S+) too low", found["slow_progress"])[1]) < 101


def test_there_is_no_interval_before_the_first_reward():
    stream = columns_of(["a", "b"] * 100, np.zeros(200), ["b", "end"] * 100, [0, 1] * 100)
    session = fed(stream, features="table")
    rows, zeros = compressed(np.eye(2)), np.zeros(2)
    assert np.isnan(session.analysis().intervals(rows, zeros, 0.95)).all()
    assert np.isnan(session.analysis().combined(rows, np.array([1.0, -1]), 0, 0.95)).all()
    session.stage(columns_of(["a"], [1], ["end"], [True]))()
    assert_array_equal(np.array(session.analysis().intervals(rows, zeros, 0.95))[:, 1], 0)


def points(count, seed=0):
    path = np.random.default_rng(seed).random((count + 1, 2)) * [1, 4] + [0, 10]
    return columns_of(path[:-1], path[:-1, 1], path[1:])


def box(kind="tiles", low=(0, -3.4e38), high=(1, 3.4e38), **settings):
    return {"kind": kind, "low": list(low), "high": list(high)} | settings


@pytest.mark.parametrize("kind", ["tiles", "fourier"])
@pytest.mark.parametrize("width", [500, 3.4e38])
def test_bounds_that_dwarf_the_data_are_named_with_better_ones(kind, width):
    stream = spiked(points(3000), "obs", (slice(None, None, 500), 1), width)
    message = faults_of(fed(stream, features=box(kind, (0, -width), (1, width))))["coarse_features"]
    ((dimension, low, high),) = re.findall(r"dimension (\d).*? low of (\S+) .*? of (\S+)", message)
    assert (dimension, 8 < float(low) <= 10, 14 <= float(high) < 16) == ("1", True, True)
    assert not faults_of(fed(stream, features=box(kind, (0, float(low)), (1, float(high)))))


def test_what_is_no_sliver():
    constant = spiked(points(3000), "obs", (slice(None), 1), 7.0)
    assert "coarse_features" not in faults_of(fed(constant, features=box()))
    assert not faults_of(fed(points(50), features=box()))
    fine = box(low=(0, -100), high=(1, 100), tiles=400, tilings=2, size=1000)
    assert "coarse_features" not in faults_of(fed(points(3000), features=fine))
    setting_out = np.arange(2001) / 100_000
    climb = columns_of(setting_out[:-1], np.ones(2000), setting_out[1:])
    assert "coarse_features" not in faults_of(fed(climb, features=box(low=[0], high=[1])))


@pytest.mark.parametrize("period", [2, 64, 256, 1000])
def test_episodes_of_one_length_fill_their_bounds(period):
    clock = np.arange(100_001) % period / period + np.random.default_rng(0).random(100_001) / 1e4
    stream = columns_of(clock[:-1], np.ones(100_000), clock[1:])
    assert "coarse_features" not in faults_of(fed(stream, features=box(low=[0], high=[1])))


@pytest.mark.parametrize(
    ("discount", "column", "mean"),
    [
        (0.9, [0, 0.2, 0.1, 0.1], "0.1,"),
        (0.9, [0, 0, 0, 0], "0,"),
        (0.9, [1, 1, 1, 1], "1,"),
        (0.99, [1, 1, 1, 1], "1,"),
        (0.999, [0.99] * 4, "0.99,"),
        (0.9, [0.9] * 4, None),
        (0.9, [np.float32(0.9), np.nan] * 2, None),
        (0.9, [0.85, 0.95] * 2, None),
        (0.9, [0.9, 0.9, 0.9, 0], None),
        (1, [1, 1, 1, 1], None),
    ],
)
def test_a_discount_column(discount, column, mean):
    """Each episode has these four discounts, and then a terminated row with 0."""
    states, ends = list("abcde") * 30, [False] * 4 + [True]
    ahead, column = [*states[1:], "a"], np.array([*column, 0] * 30, float)
    stream = columns_of(states, np.ones(150), ahead, ends * 30, discount=column)
    found = faults_of(fed(stream, features="table", discount=discount))
    assert list(found) == ["discount_overridden"] * bool(mean)
    assert not mean or f"mean discount at {mean}" in found["discount_overridden"]


def faults_then_health():
    """For each code: the features, some rows that raise it, and many that do not."""
    good, table = readings("uniform", 60_000), shop("checkout", visitors=30_000)
    centred = readings("normal", 60_000)
    wide = spiked(points(60_000), "obs", (slice(None), 1), np.arange(60_000) * 37 % 1000)
    first = slice(2000)
    return {
        "dead_end_states": ("table", shop(), table),
        "similar_labels": ("table", shop(), table),
        "outliers": (BIASED, spiked(good.part(first), "obs", 1990, 1e6), good),
        "no_constant": (1, replace(centred.part(first), reward=np.full(2000, 50.0)), centred),
        "coarse_features": (box(low=(0, 0), high=(1, 1000)), points(2000), wide),
        "discount_overridden": (BIASED, replace(good.part(first), discount=np.zeros(2000)), good),
    }


@pytest.mark.parametrize("code", faults_then_health())
@pytest.mark.parametrize("statistics", [True, False])
def test_with_a_half_life_a_fault_fades(code, statistics):
    """The healthy rows are 300 half-lives, past which all weights are scaled down."""
    features, faulty, healthy = faults_then_health()[code]
    session = fed(faulty, features=features, half_life=200, statistics=statistics)
    assert code in faults_of(session)
    for run in slice(10_000), slice(10_000, None):
        session.stage(healthy.part(run))()
        assert code not in faults_of(session)
    if code != "coarse_features":
        session.stage(faulty)()
        assert code in faults_of(session)


@pytest.mark.parametrize("code", faults_then_health())
@pytest.mark.parametrize("half_life", [None, 3000])
def test_cuts_and_restarts_change_no_word(code, half_life):
    features, faulty, _ = faults_then_health()[code]
    stream = Columns.join([faulty] * (20_000 // len(faulty)))
    config = {"features": features, "half_life": half_life}
    whole, session = fed(stream, **config), new_session(**config)
    cuts = [0, 1, 2, 64, 65, *np.sort(np.random.default_rng(0).integers(66, 20_000, 9)), 20_000]
    for run in map(slice, cuts, cuts[1:]):
        session.stage(stream.part(run))()
        faults_of(session)
        session = new_session(copied(session.state()), **config)
    assert faults_of(session)[code] == faults_of(whole)[code]
    for name, array in whole.state().items():
        if re.search("census|spikes|sample[.]|history", name):
            assert_array_equal(session.state()[name], array, name)


@pytest.mark.parametrize("name", problems.SUITE | MORE)
def test_clean_runs_raise_nothing(name):
    problem = (problems.SUITE | MORE)[name]()
    raised = false_alarms(problem, [150, 600, 3000, 20_000], seeds=8)
    # Drift is a test of significance, which a few steady runs in a hundred may fail.
    assert raised["any"] == raised["drift"] <= 1


def test_a_difference_whose_noise_cancels_may_still_rest_on_nothing():
    """Three one-hot states toss the same coin, and only the third then comes to a dead end."""
    a, b, c, lost = np.eye(4)
    coins = np.random.default_rng(0).integers(2, size=400).repeat(4)
    obs, ends = [a, b, c, a] * 400, [True, True, False, True] * 400
    session = fed(columns_of(obs, coins, [lost] * 1600, ends), features=4)

    def bounds(states, weights):
        rows, weights = np.array(states), np.array(weights, float)
        value = session.learner.values(rows) @ weights
        return session.analysis().combined(rows, weights, value, 0.95)[:2]

    assert np.diff(bounds([c], [1])) > 0.01
    assert bounds([a, b], [1, -1]) == pytest.approx((0, 0))
    assert np.isnan(bounds([c, b], [1, -1])).all()
