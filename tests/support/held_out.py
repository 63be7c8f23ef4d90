"""Problems on which no rule or constant was tuned. Keep it so: they only judge."""

from dataclasses import dataclass

import numpy as np

from tests.support.more_problems import branching_table
from tests.support.problems import Problem, sorted_by_state, with_constant


@dataclass(frozen=True)
class Sorted(Problem):
    def sample(self, count, seed=0):
        return sorted_by_state(super().sample(count, seed))


def funnel():
    """Thirty stages, at each of which a customer may wait, spend, skip ahead or leave."""
    outcomes = []
    for stage in range(30):
        ahead = [stage + step if stage + step < 30 else -1 for step in (1, 2)]
        outcomes += [(stage, 0.2, 0, stage), (stage, 0.02, 0, -1)]
        outcomes += [(stage, 0.6, 1 + stage / 10, ahead[0]), (stage, 0.18, 0, ahead[1])]
    return Problem.of_outcomes(outcomes, 1.0)


def sorted_table():
    table = branching_table(200, 0.97, branches=6, seed=11)
    return Sorted(table.source, table.chance, table.reward, table.target, 0.97, noise=0.5)


def wearing_machine():
    """One life of 1,000 stages, with a clock and ten unscaled sensors that drift with it."""
    rng, age = np.random.default_rng(12), np.arange(1000.0)
    sensors = np.outer((age / 1000) ** 2, rng.normal(size=10)) + rng.normal(0, 0.2, (1000, 10))
    features = with_constant(np.column_stack([age, (5 + sensors) * 10 ** rng.uniform(-2, 3, 10)]))
    values = 100 - age / 20 + sensors @ rng.normal(0, 2, 10)
    after = np.append(values[1:], 0)
    # These rewards make the values exactly linear, however long the log stays at each stage.
    outcomes = [(s, 0.99, 0.02 * values[s], s) for s in range(1000)]
    outcomes += [
        (s, 0.01, values[s] - 0.98 * after[s], s + 1 if s < 999 else -1) for s in range(1000)
    ]
    return Problem.of_outcomes(outcomes, 0.98, features, noise=1.0)


def queue():
    """A queue of up to 59 jobs, each of which costs 1 a step, with cubic features."""
    length = np.arange(60)
    moves = np.zeros((60, 60))
    np.add.at(moves, (length, np.minimum(length + 1, 59)), 0.45)
    np.add.at(moves, (length, np.maximum(length - 1, 0)), 0.55)
    return Problem.of_matrix(moves, -length, 0.995, length[:, None] ** np.arange(4.0))


def tiled_field():
    """A walk on a field of 24 by 24 cells, under four tilings of tiles four cells wide."""
    x, y = np.divmod(np.arange(576), 24)
    moves = np.zeros((576, 576))
    for dx, dy in (2, 1), (-1, 2), (-2, -1), (1, -2), (1, 0), (0, 1), (-1, 0), (0, -1):
        np.add.at(moves, (24 * x + y, 24 * (x + dx).clip(0, 23) + (y + dy).clip(0, 23)), 1 / 8)
    tiles = [49 * k + 7 * ((x + k) // 4) + (y + 3 * k % 4) // 4 for k in range(4)]
    features = np.eye(196)[tiles].sum(axis=0)
    rewards = np.exp(-((x - 16) ** 2 + (y - 6) ** 2) / 40)
    return Problem.of_matrix(moves, rewards, 0.99, features[:, features.any(axis=0)], noise=0.2)


HELD_OUT = {
    "short log": (funnel, 600),
    "sorted log": (sorted_table, 30_000),
    "trending features": (wearing_machine, 100_000),
    "queue, discount 0.995": (queue, 100_000),
    "tiled field, discount 0.99": (tiled_field, 100_000),
}
"""Each with the length of its log."""
