"""Streams in which it matters whose row is whose. Nothing here uses the service.

Each function gives a `Stream` and an id for each of its rows.
"""

import numpy as np

from tests.support.problems import Problem, Stream


def interleaved(streams, seed=0):
    """The streams' rows in a random order that keeps each stream's own."""
    ids = np.arange(len(streams)).repeat([len(stream.state) for stream in streams])
    ids = np.random.default_rng(seed).permutation(ids)
    rows = ids.argsort(kind="stable").argsort()
    columns = (np.concatenate(column)[rows] for column in zip(*streams, strict=True))
    return Stream(*columns), ids + 1_000_003 * seed


def walkers(problem, count, ids, seed=0):
    """Independent walks on one problem, with `count` rows among them."""
    return interleaved([problem.sample(count // ids, [seed, n]) for n in range(ids)], seed)


def four_states():
    moves = np.random.default_rng(4).dirichlet(np.ones(4), 4)
    return Problem.of_matrix(moves, [0, 1, 2, 4], 0.9, noise=0.5)


def panel(problem, ids, steps, seed=0):
    """Each id's rewards are scaled by a hidden factor whose mean is 1, so the values stand."""
    rng = np.random.default_rng([seed, ids])
    bounds, path = problem.moves.cumsum(axis=1), np.empty((steps + 1, ids), np.int64)
    path[0] = rng.choice(problem.states, ids, p=problem.occupancy)
    for t in range(steps):
        path[t + 1] = (bounds[path[t], :-1] < rng.random((ids, 1))).sum(axis=1)
    mean = np.bincount(problem.source, problem.chance * problem.reward)[path[:-1]]
    rewards = mean * rng.uniform(0.2, 1.8, ids) + problem.noise * rng.normal(size=mean.shape)
    ends = np.zeros(steps, bool)
    return interleaved(
        [Stream(path[:-1, n], rewards[:, n], path[1:, n], ends) for n in range(ids)], seed
    )


def shuffled(stream, seed=0):
    """As a replay buffer gives its rows."""
    order = np.random.default_rng(seed).permutation(len(stream.state))
    return Stream(*(column[order] for column in stream))


FUNNEL = Problem.of_matrix(np.eye(4), np.zeros(4), 1.0)
"""Only a frame for `funnel`: a table at discount 1, for two sources, the cart and a spare."""


def funnel(visitors, rates=(0.1, 0.7), seed=0):
    """Visitors from two sources buy at these rates, and all pass through one cart."""
    rng = np.random.default_rng(seed)
    source = rng.integers(2, size=visitors)
    bought = rng.random(visitors) < np.array(rates)[source]
    ends, ahead = np.array([False, True]), np.array([2, 0])
    visits = [
        Stream(np.array([state, 2]), np.array([0.0, reward]), ahead, ends)
        for state, reward in zip(source, bought, strict=True)
    ]
    return interleaved(visits, seed)


def merged_ring():
    """A drift round a ring of 12, seen as 6 states that each stand for two neighbours."""
    moves = 0.9 * np.roll(np.eye(12), 1, axis=1) + 0.1 * np.eye(12)
    rewards = np.sin(2 * np.pi * np.arange(12) / 12)
    return Problem.of_matrix(moves, rewards, 0.9, np.eye(6).repeat(2, axis=0), noise=0.5)


def rare_jackpot():
    """Most visitors leave at once. One state in fifty is rare, and seldom leads to the prize."""
    outcomes = [
        (0, 0.3, 0, 1),
        (0, 0.68, 0, -1),
        (0, 0.02, 0, 3),
        (2, 0.3, 50, -1),
        (2, 0.7, 0, -1),
    ]
    outcomes += [(s, chance, 0, to) for s in (1, 3) for chance, to in ((0.1, 2), (0.9, -1))]
    return Problem.of_outcomes(outcomes, 1.0)
