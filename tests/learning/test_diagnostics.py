from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest

from tests.support import problems
from tests.support.honesty import DIFFERS
from tests.support.large_tables import table_batch
from tests.support.learners import SELF_TUNED, batch_of, dense_batch, new_learner, trained
from tests.support.problems import Stream

EXAMPLE = problems.example_2()
TWINS = replace(EXAMPLE, basis=EXAMPLE.features[:, [0, 1, 1, 2]])
ENDLESS = replace(problems.gridworld(), discount=1.0)
BAIRDS = np.column_stack([np.diag([2.0] * 6 + [1]), [1] * 6 + [2]])
BAIRDS_START = [1] * 6 + [10, 1]
PAPERS_CTD = {"algorithm": "ctd", "step_size": 0.2, "epoch_length": 200}


def bairds(count):
    obs = BAIRDS[np.random.default_rng(count).integers(7, size=count)]
    return dense_batch(obs, np.zeros(count), BAIRDS[[6] * count], 0.99)


def report_on(problem, count, **config):
    learner = trained(problem, batch_of(problem, problem.sample(count)), **config)
    return learner.analysis().diagnostics()


@pytest.mark.parametrize(
    ("problem", "count", "config", "status", "codes"),
    [
        (EXAMPLE, 50, {}, "warming_up", []),
        (EXAMPLE, 500, PAPERS_CTD | {"epoch_length": 1000}, "warming_up", []),
        (EXAMPLE, 50_000, {}, "converged", []),
        (EXAMPLE, 50_000, {"algorithm": "ctd"}, "converged", []),
        (EXAMPLE, 5000, {"statistics": False}, "unknown", ["no_statistics"]),
        (EXAMPLE, 5000, {"step_size": 1e-4}, "converging", ["step_too_small"]),
        (EXAMPLE, 50_000, {"algorithm": "td", "step_size": 0.3}, "converging", ["step_too_large"]),
        (EXAMPLE, 100, {"algorithm": "td", "step_size": 5}, "diverging", ["step_too_large"]),
        (EXAMPLE, 100_000, PAPERS_CTD, "converging", ["ctd_floor"]),
        (EXAMPLE, 5000, {"algorithm": "ctd", "radius": 1}, "converging", ["radius_too_small"]),
        (TWINS, 5000, {"algorithm": "lstd"}, "converged", ["dependent_features"]),
        (problems.offset(), 50_000, {}, "converged", []),
        (problems.offset(), 50_000, {"anchored": False}, "converging", ["slow_progress"]),
        (ENDLESS, 5000, {"statistics": False}, "unknown", ["no_episode_ends", "no_statistics"]),
        (ENDLESS, 5000, {}, "unknown", ["no_episode_ends"]),
        (ENDLESS, 5000, {"algorithm": "lstd"}, "unknown", ["no_episode_ends"]),
        (
            problems.rescaled(),
            50_000,
            {"step_size": 1e-5},
            "converging",
            ["step_too_small", "badly_scaled_features"],
        ),
    ],
)
def test_status_and_warnings(problem, count, config, status, codes):
    report = report_on(problem, count, **config)
    found = [warning.code for warning in report.warnings]
    assert (report.status, [code for code in found if code != DIFFERS]) == (status, codes)
    if DIFFERS in found:  # Then the features must really fall short of the values.
        assert problem.relative_norm(problem.at(1).values - problem.values) > 0.05


@pytest.mark.parametrize("config", [{}, {"step_size": 0.1}], ids=str)
def test_data_that_no_step_can_follow_is_named_as_the_cause(config):
    learner = new_learner(1, initial_theta=[1.0], **config)
    learner.update(dense_batch(**problems.divergent_columns(50), discount=0.99))
    assert [w.code for w in learner.analysis().diagnostics().warnings] == ["unstable_data"]


def test_slow_divergence_is_not_called_converging():
    learner = new_learner(1, algorithm="td", step_size=0.01)
    learner.update(
        dense_batch(**problems.divergent_columns(150) | {"reward": [1] * 150}, discount=0.99)
    )
    assert learner.analysis().diagnostics().status == "diverging"


@pytest.mark.parametrize("statistics", [True, False])
def test_bairds_counterexample_stays_diverging_once_shrinking_steps_stall_it(statistics):
    learner = new_learner(8, initial_theta=BAIRDS_START, statistics=statistics, anchored=False)
    for count in 200, 4000, 10_000:
        learner.update(bairds(count))
        assert learner.analysis().diagnostics().status == "diverging"


def test_the_anchor_solves_bairds_counterexample():
    learner = new_learner(8, initial_theta=BAIRDS_START)
    learner.update(bairds(4000))
    assert np.abs(learner.values(BAIRDS)).max() < 1e-6


def log_of(paths, **config):
    """A table at discount 1, on paths of (state, reward for leaving it) with no end flag."""
    rows = [
        (here, reward, there) for path in paths for (here, reward), (there, _) in pairwise(path)
    ]
    state, reward, ahead = map(np.array, zip(*rows, strict=True))
    learner = new_learner(max(*state, *ahead) + 1, True, active=1, **config)
    learner.update(table_batch(Stream(state, 1.0 * reward, ahead, state < 0), 1.0))
    report = learner.analysis().diagnostics()
    return learner.theta(), report.status, [warning.code for warning in report.warnings]


WIN, LOSS = [(0, 0), (1, 1), (2, 0)], [(0, 0), (1, 0), (3, 0)]


@pytest.mark.parametrize("idle", [0, 3], ids=["never left", "repeated without reward"])
def test_final_boards_end_a_game_without_a_flag(idle):
    games = [game + game[-1:] * idle for game in (WIN, LOSS, LOSS, LOSS)]
    values, status, codes = log_of(games * 100)
    assert (values.tolist(), status) == (pytest.approx([0.25, 0.25, 0, 0]), "converged")
    assert codes == ([] if idle else ["dead_end_states"])
    assert "no_episode_ends" not in log_of([WIN, LOSS] * 100, statistics=False)[2]


def test_a_loop_that_earns_has_no_limit_though_other_games_end():
    trap = [(0, 0)] + [(4, 1), (5, 1)] * 30
    _, status, codes = log_of([WIN, LOSS] * 100 + [trap])
    assert (status, codes) == ("unknown", ["no_episode_ends", "dead_end_states"])


@pytest.mark.parametrize("statistics", [True, False])
@pytest.mark.parametrize("pieces", [1, 2, 10])
def test_the_places_where_an_endless_log_stops_are_no_ends(pieces, statistics):
    log = [[(0, 1), (1, 1)] * 200 + [(2 + piece, 0)] for piece in range(pieces)]
    _, status, codes = log_of(log, statistics=statistics)
    assert (status, codes[0]) == ("unknown", "no_episode_ends")


@pytest.mark.parametrize("statistics", [True, False])
def test_games_may_each_end_on_a_board_of_their_own(statistics):
    games = [[(0, 0), (1, 1), (2 + game, 0)] for game in range(200)]
    assert "no_episode_ends" not in log_of(games, statistics=statistics)[2]


def test_final_boards_set_the_horizon_of_a_lag():
    boards = np.arange(3300).reshape(300, 11)  # No board is seen twice, so TD learns little.
    state, ahead = boards[:, :-1].ravel(), boards[:, 1:].ravel()
    learner = new_learner(3300, True, active=1, statistics=False)
    learner.update(table_batch(Stream(state, np.ones(3000), ahead, state < 0), 1.0))
    assert "horizon of 10 steps" in learner.analysis().diagnostics().warnings[0].message


def test_a_singular_system_is_named_as_the_cause():
    # φ − β φ′ is 0 in every row, so no θ makes the TD errors vanish.
    learner = new_learner(1, algorithm="lstd")
    learner.update(dense_batch([[1]] * 200, [1] * 200, [[2]] * 200, 0.5))
    report = learner.analysis().diagnostics()
    assert (report.status, [w.code for w in report.warnings]) == ("unknown", ["no_fixed_point"])


@pytest.mark.parametrize("algorithm", [*SELF_TUNED, "lstd"])
def test_zero_rewards_converge_on_zero(algorithm):
    report = report_on(replace(EXAMPLE, reward=0 * EXAMPLE.reward), 2000, algorithm=algorithm)
    assert (report.status, report.theta_norm, report.warnings) == ("converged", 0, [])


@pytest.mark.parametrize("algorithm", SELF_TUNED)
def test_a_far_start_is_not_divergence(algorithm):
    for count in 10, 30, 100, 1000:
        report = report_on(EXAMPLE, count, algorithm=algorithm, initial_theta=[1e6, -1e6, 1e6])
        assert report.status != "diverging"


def test_what_is_observed():
    learner = new_learner(
        2, algorithm="ctd", step_size={"c0": 0.5, "c": 1, "alpha": 1}, epoch_length=4
    )
    learner.update(dense_batch([[0.6, 0.8]] * 3, [-2] * 3, [[1, 0]] * 3, [0.9, 0, 0]))
    report = learner.analysis().diagnostics()
    assert (report.transitions, report.episodes, report.step_size) == (3, 2, 0.125)
    assert report.epoch.model_dump() == {"index": 0, "length": 4, "buffered": 3}
    assert report.td_error.model_dump() == {"mean": -2, "rms": 2}
    assert report.assumptions.model_dump() == {
        "bounded_rewards": False,
        "independent_features": False,
        "bounded_features": True,
        "max_abs_reward": 2,
        "max_feature_norm": pytest.approx(1),
    }


def test_self_tuned_ctd_moves_within_eight_transitions():
    assert report_on(EXAMPLE, 7, algorithm="ctd").theta_norm == 0
    assert report_on(EXAMPLE, 8, algorithm="ctd").theta_norm > 0


def test_the_history_spans_the_whole_life_in_few_points():
    batch = batch_of(EXAMPLE, EXAMPLE.sample(300_001))
    points = trained(EXAMPLE, batch).history()
    counts = [point.transitions for point in points]
    assert (counts[0], counts[-1]) == (1, 300_001)
    assert (np.diff(counts) > 0).all()
    assert len(points) < 150

    then = trained(EXAMPLE, batch.part(0, 4096)).analysis().diagnostics()
    point = points[counts.index(4096)]
    for field in "theta_norm", "step_size", "fixed_point_distance", "sampling_error":
        assert getattr(point, field) == pytest.approx(getattr(then, field))
