"""Problems outside the accuracy suite, each hard for the self-tuned rules in its own way."""

from dataclasses import replace

import numpy as np

from tests.support.problems import Problem, random_chain, with_constant


def branching_table(states, discount, branches=4, seed=0):
    """Each state leads to the next and to a few others."""
    rng = np.random.default_rng(seed)
    moves = np.zeros((states, states))
    for state in range(states):
        targets = [(state + 1) % states, *rng.choice(states, branches - 1)]
        np.add.at(moves[state], targets, rng.dirichlet(np.full(branches, 2.0)))
    return Problem.of_matrix(moves, rng.random(states), discount)


def rare_states():
    """A table whose states' shares of time fall off as 1 / rank²."""
    weights = 1 / np.arange(1, 51) ** 2
    moves = 0.7 * weights / weights.sum() + 0.3 * np.eye(50)
    return Problem.of_matrix(moves, np.random.default_rng(0).normal(1, 1, 50), 0.95, noise=0.5)


def cycle():
    """No noise at all: twenty states in a loop, one of which pays."""
    return Problem.of_matrix(np.roll(np.eye(20), 1, axis=1), np.eye(20)[0], 0.95)


def corridor():
    """Episodes of about a hundred steps, each of which costs 1."""
    outcomes = [(s, 0.75, -1, s + 1 if s < 49 else -1) for s in range(50)]
    outcomes += [(s, 0.25, -1, max(s - 1, 0)) for s in range(50)]
    return Problem.of_outcomes(outcomes, 1.0)


def _drifting_line(features):
    """A point that wanders over [0, 1] in 200 cells, and is paid by where it is."""
    place = np.linspace(0, 1, 200)
    moves = np.exp(-(((place - 0.98 * place[:, None] - 0.01) / 0.05) ** 2) / 2)
    moves[moves < 1e-3] = 0
    moves /= moves.sum(axis=1, keepdims=True)
    return Problem.of_matrix(moves, 1 + np.sin(6 * place), 0.95, features(place), noise=0.3)


def tile_coded():
    """Eight tilings of ten tiles: sparse, and far from independent."""

    def tiles(place):
        cells = (place[:, None] * 10 + np.arange(8) / 8).astype(int) + 11 * np.arange(8)
        return np.eye(88)[cells].sum(axis=1)

    return _drifting_line(tiles)


def radial_basis():
    """Narrow bumps, each of which is first seen at a size such as 1e-40."""
    return _drifting_line(lambda x: np.exp(-(((x[:, None] - np.linspace(0, 1, 15)) * 14) ** 2)))


def fourier():
    return _drifting_line(lambda x: np.cos(np.pi * x[:, None] * np.arange(8)))


def many_features():
    """Sixty-three normal features and a constant, at a long horizon."""
    features = with_constant(np.random.default_rng(1).normal(size=(300, 63)))
    return replace(branching_table(300, 0.99), basis=features)


def heavy_tails():
    features = with_constant(np.random.default_rng(2).lognormal(0, 2, (100, 7)))
    return replace(random_chain(100, 1, 0.9), basis=features)


def random_problem(seed):
    """An on-policy problem of random shape, with features and rewards scaled from 1e-6 to 1e6."""
    rng = np.random.default_rng(seed)
    states = int(rng.integers(2, 60))
    discount = float(rng.choice([0.0, 0.5, 0.9, 0.99, 0.999]))
    chain = branching_table(states, discount, int(rng.integers(1, 6)), seed)
    shape = states, int(rng.integers(1, 13))
    features = [
        rng.random(shape),
        rng.normal(size=shape),
        rng.lognormal(0, 2, shape),
        with_constant(rng.random(shape) < 0.2),
        np.eye(states),
    ][seed % 5]
    scales = 10 ** rng.uniform(-6, 6, features.shape[1] if seed % 2 else 1)
    return replace(chain, basis=features * scales, reward=chain.reward * 10 ** rng.uniform(-6, 6))


MORE = {
    "table of 300, discount 0.99": lambda: branching_table(300, 0.99),
    "table of 1,000": lambda: branching_table(1000, 0.9),
    "rare states": rare_states,
    "corridor": corridor,
    "tile-coded": tile_coded,
    "radial basis": radial_basis,
    "Fourier basis": fourier,
    "64 features, discount 0.99": many_features,
    "heavy tails": heavy_tails,
}
