"""Small, seeded versions of the targets that `python -m benchmarks.accuracy` measures."""

import csv

import pytest
from numpy.testing import assert_allclose

from tests.support import more_problems, problems
from tests.support.accuracy import diverged, first_alarm, measure
from tests.support.learners import SELF_TUNED, batch_of, trained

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
    name, problem = named_problem
    scores = measure(problem, ["lstd", "ctd", "averaged_td"], 100_000, range(10, 18))
    assert scores["ctd"].error <= 1.1 * scores["lstd"].error
    assert (scores["averaged_td"].error <= 2 * scores["lstd"].error) == (name != "offset")
    assert [score.silent_misses for score in scores.values()] == [0, 0, 0]


def test_intervals_cover_the_truth(named_problem):
    # With 80 seeds the count of misses has a standard deviation of 2.4 in 100.
    assert 0.88 <= measure(named_problem[1], ["lstd"], 6000, range(80))["lstd"].coverage < 1


@pytest.mark.parametrize("name", ["rare states", "corridor", "tile-coded", "radial basis"])
def test_the_rules_hold_outside_the_suite(name):
    scores = measure(more_problems.MORE[name](), ["lstd", "ctd", "averaged_td"], 50_000, range(6))
    # Errors add in squares, so this gap is what 1.1 times LSTD's error allows.
    assert scores["ctd"].gap <= (1.1**2 - 1) ** 0.5 * scores["lstd"].error
    assert scores["averaged_td"].error <= 3 * scores["lstd"].error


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
