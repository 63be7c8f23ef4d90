"""The history's `mean_value`, against the mean of what `values` gives for the same rows."""

from dataclasses import replace

import numpy as np
import pytest

from tests.support import more_problems, problems
from tests.support.learners import batch_of, dense_batch, new_learner, trained

PROBLEMS = {
    "dense": problems.slow_ring(),
    "table": problems.gridworld(),
    "tiles": more_problems.tile_coded(),
    "sparse": replace(problems.gridworld(), basis=2.5 * np.eye(25)),
}


@pytest.mark.parametrize("name", PROBLEMS)
@pytest.mark.parametrize("half_life", [None, 10, 700])
@pytest.mark.parametrize(
    "form", [{}, {"algorithm": "lstd"}, {"algorithm": "td", "statistics": False}], ids=str
)
def test_the_present_point_has_the_mean_of_the_values(name, half_life, form):
    problem, count = PROBLEMS[name], 3001
    batch = batch_of(problem, problem.sample(count))
    learner = trained(problem, batch, half_life=half_life, **form)
    weights = 0.5 ** (np.arange(count)[::-1] / (half_life or np.inf))
    expected = np.average(learner.values(batch.obs), weights=weights)
    assert learner.history()[-1].mean_value == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("algorithm", ["lstd", "averaged_td", "td", "ctd"])
def test_a_change_shows(algorithm):
    """A reward of −1 is worth −2 at discount 0.5, and one of 3 is worth 6."""
    ones, learner = np.ones((8192, 1)), new_learner(1, algorithm=algorithm)
    for reward in -1, 3:
        learner.update(dense_batch(ones, reward * ones[:, 0], ones, 0.5))
    means = {p.transitions: p.mean_value for p in learner.history() if p.transitions >= 1024}
    assert None not in means.values()
    assert means[8192] == pytest.approx(-2, rel=0.01)
    assert means[16_384] >= 1.9
