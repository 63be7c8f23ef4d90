"""The `drift` warning comes when the data changes, says when, and otherwise stays away."""

import re
from dataclasses import replace

import numpy as np
import pytest

from tests.support.changes import Step, rise_for, track
from tests.support.honesty import warning_codes
from tests.support.learners import batch_of, trained
from tests.support.more_problems import branching_table
from tests.support.panels import four_states, panel, rare_jackpot, shuffled
from tests.support.problems import SUITE, example_2, gridworld, long_horizon, sorted_by_state


def message(problem, stream, ids=(), **config):
    report = trained(problem, batch_of(problem, stream), ids, **config).analysis().diagnostics()
    return next((w.message for w in report.warnings if w.code == "drift"), None)


def numbers_in(text):
    began = re.search(r"transition ([\d,]+)", text)[1]
    suggested = re.search(r"(?:half_life|one) of about ([\d,]*\d)", text)[1]
    gap = re.search(r"differ by ([\d.]+)%", text)[1]
    return [float(number.replace(",", "")) for number in (began, gap, suggested)]


@pytest.mark.parametrize("make", [long_horizon, gridworld])
@pytest.mark.parametrize(
    "form",
    [{}, {"algorithm": "lstd"}, {"algorithm": "ctd"}, {"trace_decay": 0.8}, {"rules": 1}],
    ids=str,
)
def test_it_says_when_and_how_much_and_suggests_a_half_life_that_mends_it(make, form):
    problem = make().at(form.get("trace_decay", 0))
    step = Step(rise_for(problem, 0.6), 10_000)
    stream, world = step.applied(problem.sample(40_000)), step.new_world(problem)
    began, gap, half_life = numbers_in(message(problem, stream, **form))
    blend = 0.75 * problem.values + 0.25 * world.values
    expected = np.sqrt(problem.occupancy @ (world.values - problem.values) ** 2)
    assert began == pytest.approx(30_000, abs=2048)
    assert gap / 100 == pytest.approx(expected / np.sqrt(problem.occupancy @ blend**2), rel=0.3)
    assert message(problem, stream, half_life=half_life) is None


def test_rows_with_ids_are_watched_too():
    problem = four_states()
    stream, ids = panel(problem, 200, 100, 0)
    assert message(problem, stream, ids) is None
    assert message(problem, Step(1, 5000).applied(stream), ids)


@pytest.mark.parametrize("shape", ["ramp", "seasons", "late", "early"])
def test_other_shapes_of_change(shape):
    problem = example_2()
    stream, time = problem.sample(50_000), np.linspace(0, 1, 50_000)
    change = {
        "ramp": time,
        "seasons": np.sin(4 * np.pi * time),
        "late": 2.0 * (time > 0.94),
        "early": 2.0 * (time < 0.06),
    }[shape]
    assert message(problem, stream._replace(reward=stream.reward + 0.2 * change))


def test_with_a_half_life_it_clears_as_the_change_fades():
    problem, raised = long_horizon(), []
    world = Step(rise_for(problem, 2), 0).new_world(problem)
    for half_lives in 0, 1, 3, 5, 14:
        step = Step(rise_for(problem, 2), 1000 * half_lives)
        stream = step.applied(problem.sample(20_000 + step.after))
        learner = trained(problem, batch_of(problem, stream), half_life=1000)
        raised.append("drift" in warning_codes(learner))
    assert raised == [False, True, True, True, False]
    assert world.error(learner.theta()) < 0.02


@pytest.mark.parametrize("half_life", [None, 1000])
def test_steady_streams_seldom_raise_it(half_life):
    shares = [
        track(make(), Step(0, 0), count, range(12), half_life=half_life).alarms
        for make in [*SUITE.values(), rare_jackpot]
        for count in (1500, 20_000)
    ]
    assert np.mean(shares) <= 0.025


def test_a_steady_log_in_another_order_does_not_raise_it():
    problem = gridworld()
    assert message(problem, shuffled(problem.sample(20_000), 0)) is None
    for states in 40, 100, 200, 250:
        problem = replace(branching_table(states, 0.97), noise=0.5)
        for count in 9000, 20_000, 30_000:
            assert message(problem, sorted_by_state(problem.sample(count))) is None


def test_one_late_jackpot_is_no_drift():
    problem = example_2()
    stream = problem.sample(32_768)
    stream.reward[-100] = 3000
    assert message(problem, stream) is None
