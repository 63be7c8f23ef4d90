"""Problems whose answers are known, from their models by linear algebra, and their samplers.

`problem.sample(count, seed)` gives a `Stream`. Nothing here uses the service.
"""

import csv
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numba
import numpy as np


class Stream(NamedTuple):
    """Transitions between numbered states. On a terminated row `next_state` is 0."""

    state: np.ndarray
    reward: np.ndarray
    next_state: np.ndarray
    terminated: np.ndarray


def sorted_by_state(stream):
    """As from a query with ORDER BY."""
    order = stream.state.argsort(kind="stable")
    return Stream(*(column[order] for column in stream))


@dataclass(frozen=True)
class Problem:
    """A Markov reward process, as a list of outcomes.

    Outcome k leaves `source[k]` with probability `chance[k]`, pays `reward[k]` and goes to
    `target[k]`, or ends the episode where that is -1. Outcomes are sorted by source.
    """

    source: np.ndarray
    chance: np.ndarray
    reward: np.ndarray
    target: np.ndarray
    discount: float
    basis: np.ndarray | None = None
    """A row of features for each state. None means a table."""
    start: int = 0
    noise: float = 0.0
    """The standard deviation of normal noise added to each reward."""
    trace_decay: float = 0.0
    """The λ whose fixed point is meant."""

    def at(self, trace_decay):
        return replace(self, trace_decay=trace_decay)

    @classmethod
    def of_outcomes(cls, outcomes, discount, basis=None, **options):
        columns = map(np.array, zip(*sorted(outcomes), strict=True))
        source, chance, reward, target = columns
        return cls(
            source, chance.astype(float), reward.astype(float), target, discount, basis, **options
        )

    @classmethod
    def of_matrix(cls, moves, rewards, discount, basis=None, **options):
        """A continuing chain with a reward for each state."""
        moves = np.asarray(moves, float)
        source, target = np.nonzero(moves)
        reward = np.asarray(rewards, float)[source]
        return cls(source, moves[source, target], reward, target, discount, basis, **options)

    @property
    def states(self):
        return int(self.source[-1]) + 1

    @cached_property
    def features(self):
        return np.eye(self.states) if self.basis is None else np.asarray(self.basis, float)

    @cached_property
    def moves(self):
        """P, whose rows fall short of 1 by the chance that the episode ends."""
        moves = np.zeros((self.states, self.states + 1))
        np.add.at(moves, (self.source, self.target), self.chance)
        return moves[:, :-1]

    @cached_property
    def occupancy(self):
        """The share of time spent in each state, where an ended episode starts again."""
        restarted = self.moves.copy()
        restarted[:, self.start] += 1 - restarted.sum(axis=1)
        balance = restarted.T - np.eye(self.states)
        balance[0] = 1
        return np.linalg.solve(balance, np.eye(self.states)[0]).clip(0)

    @cached_property
    def theta(self):
        """The TD fixed point θ*."""
        rewards = np.bincount(self.source, self.chance * self.reward)
        phi = self.features
        scale = 1 / np.sqrt(self.occupancy @ phi**2 + 1e-300)
        weighted = (phi * scale).T * self.occupancy
        if self.trace_decay:
            onward = np.eye(self.states) - self.trace_decay * self.discount * self.moves
            weighted = np.linalg.solve(onward.T, weighted.T).T
        a = weighted @ (phi - self.discount * self.moves @ phi) * scale
        return np.linalg.lstsq(a, weighted @ rewards, rcond=1e-12)[0] * scale

    @cached_property
    def values(self):
        """Each state's value at the fixed point."""
        return self.features @ self.theta

    def error(self, theta):
        """The paper's normalised value difference, ‖θ − θ*‖_G / ‖θ*‖_G."""
        return self.relative_norm(self.features @ theta - self.values)

    def relative_norm(self, gaps):
        """The size of a difference in each state's value, as a share of the values' own."""
        return float(np.sqrt(self.occupancy @ gaps**2 / (self.occupancy @ self.values**2)))

    def sample(self, count, seed=0):
        """One trajectory, or episodes one after another."""
        rng = np.random.default_rng(seed)
        episodic = (self.target < 0).any()
        first = self.start if episodic else rng.choice(self.states, p=self.occupancy)
        offsets = np.searchsorted(self.source, np.arange(self.states + 1))
        bounds = np.concatenate([c.cumsum() for c in np.split(self.chance, offsets[1:-1])])
        taken = _walk(offsets, bounds, self.target, int(first), self.start, rng.random(count))
        reward = self.reward[taken] + (self.noise * rng.normal(size=count) if self.noise else 0)
        target = self.target[taken]
        return Stream(self.source[taken], reward, target.clip(0), target < 0)

    def columns(self, count, seed=0):
        """A sample as the service's columns: feature vectors, or a table's integer labels."""
        stream = self.sample(count, seed)
        observe = np.arange(self.states) if self.basis is None else self.features
        return {
            "obs": observe[stream.state],
            "reward": stream.reward,
            "next_obs": observe[stream.next_state],
            "terminated": stream.terminated,
        }


@numba.njit(cache=True)
def _walk(offsets, bounds, target, state, start, draws):
    taken = np.empty(len(draws), np.int64)
    for t in range(len(draws)):
        low, high = offsets[state], offsets[state + 1] - 1
        while low < high:
            middle = (low + high) // 2
            low, high = (middle + 1, high) if bounds[middle] <= draws[t] else (low, middle)
        taken[t] = low
        state = start if target[low] < 0 else target[low]
    return taken


def with_constant(features):
    return np.column_stack([features, np.ones(len(features))])


def random_chain(states, size, discount, seed=0):
    """A random stochastic matrix, with rewards and features uniform in (0, 1)."""
    rng = np.random.default_rng(seed)
    moves = rng.random((states, states))
    moves /= moves.sum(axis=1, keepdims=True)
    return Problem.of_matrix(moves, rng.random(states), discount, rng.random((states, size)))


def example_1():
    return Problem.of_matrix([[0.2, 0.8], [0.3, 0.7]], [1, 2], 0.9, np.array([[1.0], [2.0]]))


def example_2():
    return random_chain(100, 3, 0.9)


def rescaled():
    return replace(example_2(), basis=example_2().features * [1, 100, 0.01])


def long_horizon():
    return replace(example_2(), basis=with_constant(example_2().features), discount=0.99)


def offset():
    return replace(example_2(), basis=with_constant(example_2().features + 100))


def slow_ring():
    stay = np.eye(30)
    moves = 0.5 * stay + 0.27 * np.roll(stay, 1, axis=1) + 0.23 * np.roll(stay, -1, axis=1)
    rewards = 1 + np.sin(2 * np.pi * np.arange(30) / 30)
    features = with_constant(np.random.default_rng(0).random((30, 4)))
    return Problem.of_matrix(moves, rewards, 0.95, features)


@dataclass(frozen=True)
class Episodes(Problem):
    """Recorded episodes, drawn whole and with replacement. Each row is an outcome."""

    recorded: Stream | None = None
    labels: tuple[str, ...] = ()

    def sample(self, count, seed=0):
        ends = np.flatnonzero(self.recorded.terminated) + 1
        lengths = np.diff(ends, prepend=0)
        drawn = np.random.default_rng(seed).integers(len(ends), size=count // lengths.min() + 1)
        drawn = drawn[: np.searchsorted(lengths[drawn].cumsum(), count) + 1]
        shifts = (ends[drawn] - lengths[drawn].cumsum()).repeat(lengths[drawn])
        rows = shifts[:count] + np.arange(count)
        return Stream(*(column[rows] for column in self.recorded))


def baseball(shared_data):
    """The 2016 season's half-innings, as a table whose states are in the order of `labels`."""
    with (Path(shared_data) / "baseball-2016" / "transitions.csv").open() as file:
        rows = list(csv.DictReader(file))
    labels = sorted({row["state"] for row in rows})
    number = {label: i for i, label in enumerate(labels)}
    source = np.array([number[row["state"]] for row in rows])
    reward = np.array([float(row["reward"]) for row in rows])
    target = np.array([-1 if row["done"] == "1" else number[row["next_state"]] for row in rows])
    order = source.argsort(kind="stable")
    chance = 1 / np.bincount(source)[source]
    outcomes = (column[order] for column in (source, chance, reward, target))
    recorded = Stream(source, reward, target.clip(0), target < 0)
    return Episodes(*outcomes, discount=1.0, recorded=recorded, labels=tuple(labels))


SUITE = {
    "Example 1": example_1,
    "Example 2": example_2,
    "rescaled": rescaled,
    "long horizon": long_horizon,
    "slow ring": slow_ring,
    "offset": offset,
}
"""With `baseball`, which needs the data, these are the seven problems of the accuracy suite."""


def boyan_chain():
    """State s - 1 here is Boyan's s, from 1 to 12; his 0 is the end. θ* = (−24, −16, −8, 0)."""
    outcomes = [(0, 1.0, -2, -1)]
    outcomes += [(s, 0.5, -3, s - step) for s in range(1, 12) for step in (1, 2)]
    hats = (1 - abs(np.arange(1, 13)[:, None] - [12, 8, 4, 0]) / 4).clip(0)
    return Problem.of_outcomes(outcomes, 1.0, hats, start=11)


def random_walk(states=5):
    """Sutton and Barto's random walk, as a table. State i has the value (i + 1) / (states + 1)."""
    outcomes = [(s, 0.5, 0, s - 1) for s in range(states)]
    outcomes += [(s, 0.5, 0, s + 1) for s in range(states - 1)] + [(states - 1, 0.5, 1, -1)]
    return Problem.of_outcomes(outcomes, 1.0, start=states // 2)


def gridworld():
    """Sutton and Barto's Example 3.5 under the random policy, as a table, row after row."""
    jumps = {1: (10, 21), 3: (5, 13)}
    outcomes = []
    for state in range(25):
        for down, right in (0, 1), (0, -1), (1, 0), (-1, 0):
            row, column = state // 5 + down, state % 5 + right
            move = (0, 5 * row + column) if 0 <= row < 5 and 0 <= column < 5 else (-1, state)
            outcomes.append((state, 0.25, *jumps.get(state, move)))
    return Problem.of_outcomes(outcomes, 0.9)


def divergent_columns(count):
    """φ = 1, r = 0, φ′ = 2, which at discount 0.99 makes TD grow without bound from θ = 1."""
    ones = np.ones((count, 1))
    return {"obs": ones, "reward": np.zeros(count), "next_obs": 2 * ones}
