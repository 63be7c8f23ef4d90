from dataclasses import replace

import numpy as np
import pytest

from tests.support import problems
from tests.support.learners import SELF_TUNED, batch_of, dense_batch, new_learner, trained

EXAMPLE = problems.example_2()
TWINS = replace(EXAMPLE, basis=EXAMPLE.features[:, [0, 1, 1]])
ENDLESS = replace(problems.gridworld(), discount=1.0)
PAPERS_CTD = {"algorithm": "ctd", "step_size": 0.2, "epoch_length": 200}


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
        (EXAMPLE, 5000, {"statistics": False}, "unknown", []),
        (EXAMPLE, 5000, {"step_size": 1e-4}, "converging", ["step_too_small"]),
        (EXAMPLE, 50_000, {"algorithm": "td", "step_size": 0.3}, "converging", ["step_too_large"]),
        (EXAMPLE, 100, {"algorithm": "td", "step_size": 5}, "diverging", ["step_too_large"]),
        (EXAMPLE, 100_000, PAPERS_CTD, "converging", ["ctd_floor"]),
        (EXAMPLE, 5000, {"algorithm": "ctd", "radius": 1}, "converging", ["radius_too_small"]),
        (TWINS, 5000, {"algorithm": "lstd"}, "converged", ["dependent_features"]),
        (problems.offset(), 50_000, {}, "converging", ["slow_progress"]),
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
    assert (report.status, [warning.code for warning in report.warnings]) == (status, codes)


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
    features = np.column_stack([np.diag([2] * 6 + [1]), [1] * 6 + [2]])
    learner = new_learner(8, initial_theta=[1] * 6 + [10, 1], statistics=statistics)
    rng = np.random.default_rng(0)
    for count in 200, 4000, 10_000:
        obs = features[rng.integers(7, size=count)]
        learner.update(dense_batch(obs, np.zeros(count), features[[6] * count], 0.99))
        assert learner.analysis().diagnostics().status == "diverging"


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
