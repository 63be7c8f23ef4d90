"""Small, seeded versions of the targets that `python -m benchmarks.accuracy` measures."""

import csv
import re

import pytest
from numpy.testing import assert_allclose

from tests.support import more_problems, problems
from tests.support.accuracy import diverged, first_alarm, measure
from tests.support.held_out import HELD_OUT
from tests.support.learners import SELF_TUNED, batch_of, trained

_GAP_OF_A_TENTH = (1.1**2 - 1) ** 0.5  # Errors add in squares.
SELF_TUNED_FORMS = [{"algorithm": a} for a in SELF_TUNED] + [
    {"algorithm": "ctd", "statistics": False}
]


@pytest.fixture(params=[*problems.SUITE, "baseball"])
def named_problem(request):
    if request.param == "baseball":
        return request.param, problems.baseball(request.getfixturevalue("shared_data"))
    return request.param, problems.SUITE[request.param]()


def test_the_models_give_the_textbooks_values():
    assert_allclose(problems.example_1().theta, [6.183746], atol=1e-6)
    assert_allclose(problems.boyan_chain().theta, [-24, -16, -8, 0], atol=1e-9)
    assert_allclose(problems.random_walk().values * 6, [1, 2, 3, 4, 5])
    assert_allclose(problems.gridworld().values[:5], [3.31, 8.79, 4.43, 5.32, 1.49], atol=0.005)


def test_the_defaults_come_near_lstd_or_say_why_not(named_problem):
    scores = measure(named_problem[1], ["lstd", "default", "ctd", "unanchored"], 100_000, range(8))
    assert scores["default"].error <= 1.15 * scores["lstd"].error
    assert scores["ctd"].gap <= _GAP_OF_A_TENTH * scores["lstd"].error
    assert scores["unanchored"].far == (8 if named_problem[0] == "offset" else 0)
    assert [score.silent_misses + score.false_alarms for score in scores.values()] == [0] * 4


def test_intervals_cover_the_truth(named_problem):
    # With 80 seeds the count of misses has a standard deviation of 2.4 in 100.
    assert 0.88 <= measure(named_problem[1], ["lstd"], 6000, range(80))["lstd"].coverage < 1


@pytest.mark.parametrize("name", ["rare states", "corridor", "tile-coded", "radial basis"])
def test_the_rules_hold_outside_the_suite(name):
    forms = ["lstd", "default", "ctd", "no statistics"]
    scores = measure(more_problems.MORE[name](), forms, 50_000, range(6))
    assert scores["default"].error <= 1.15 * scores["lstd"].error
    assert scores["ctd"].gap <= _GAP_OF_A_TENTH * scores["lstd"].error
    assert scores["no statistics"].error <= 3 * scores["lstd"].error
    assert scores["no statistics"].false_alarms == 0


@pytest.mark.parametrize("name", HELD_OUT)
def test_the_default_holds_on_problems_that_nothing_was_tuned_on(name):
    make, count = HELD_OUT[name]
    scores = measure(make(), ["lstd", "default", "unanchored"], count, range(3))
    assert scores["default"].error <= 1.15 * scores["lstd"].error
    assert scores["unanchored"].silent_misses == 0


@pytest.mark.parametrize("name", ["table of 300, discount 0.99", "64 features, discount 0.99"])
def test_without_statistics_a_long_horizon_is_put_right_or_warned_of(name):
    problem = more_problems.MORE[name]()
    scores = measure(problem, ["lstd", "no statistics"], 100_000, range(4))
    assert scores["no statistics"].error <= 2.5 * scores["lstd"].error

    batch = batch_of(problem, problem.sample(100_000))
    lagging = trained(problem, batch, algorithm="td", statistics=False)
    slow, _ = lagging.analysis().diagnostics().warnings
    assert slow.code == "slow_progress"
    shortfall = problem.occupancy @ (problem.values - problem.features @ lagging.theta())
    said = float(re.search(r"about (\S+) too low", slow.message)[1])
    assert said == pytest.approx(shortfall, rel=0.1)


def test_the_level_is_left_alone_where_episodes_set_the_horizon():
    problem = more_problems.corridor()
    batch = batch_of(problem, problem.sample(3000))
    assert trained(problem, batch, statistics=False).theta().max() <= 0  # Every reward is −1.


@pytest.mark.parametrize("make", [problems.long_horizon, more_problems.radial_basis])
def test_ctd_without_statistics_has_no_floor(make):
    problem = make()
    batch = batch_of(problem, problem.sample(200_000))
    assert problem.error(trained(problem, batch, algorithm="ctd", statistics=False).theta()) < 0.01


@pytest.mark.parametrize("algorithm", SELF_TUNED)
def test_the_scale_of_a_feature_does_not_matter(algorithm):
    plain, rescaled = problems.example_2(), problems.rescaled()
    stream = plain.sample(5000)
    first, second = (
        trained(p, batch_of(p, stream), algorithm=algorithm) for p in (plain, rescaled)
    )
    assert_allclose(first.theta(), second.theta() * [1, 100, 0.01], rtol=1e-6)


@pytest.mark.parametrize("config", SELF_TUNED_FORMS, ids=str)
def test_nothing_diverges_on_policy(config):
    assert [s for s in range(20) if diverged(more_problems.random_problem(s), 3000, **config)] == []


@pytest.mark.parametrize(
    "config",
    [*SELF_TUNED_FORMS, {"step_size": 0.1}, {"step_size": 0.1, "statistics": False}],
    ids=str,
)
def test_divergence_is_reported_long_before_overflow(config):
    alarm, overflow = first_alarm(**config)
    assert alarm <= 20
    assert overflow >= 500


def test_lstd_on_the_baseball_season_is_the_reference(shared_data):
    season = problems.baseball(shared_data)
    with (shared_data / "baseball-2016" / "reference.csv").open() as file:
        fixed = {r["state"]: float(r["computed_td0_fixed_point"]) for r in csv.DictReader(file)}
    theta = trained(season, batch_of(season, season.recorded), algorithm="lstd").theta()
    assert_allclose(theta, [fixed[label] for label in season.labels], rtol=0, atol=1e-6)
