"""Example 2 of Korda and Prashanth: a random Markov chain whose exact answer is known."""

from bisect import bisect
from typing import NamedTuple

import numpy as np

from tdserve.arrays import Floats

STATES, FEATURES, DISCOUNT = 100, 3, 0.9


class Sample(NamedTuple):
    obs: Floats
    reward: Floats
    next_obs: Floats


class RandomChain:
    """Transition probabilities, rewards and features, all drawn uniformly."""

    def __init__(self, seed: int) -> None:
        self._random = np.random.default_rng(seed)
        moves = self._random.random((STATES, STATES))
        moves /= moves.sum(axis=1, keepdims=True)
        self._rewards = self._random.random(STATES)
        self._features = self._random.random((STATES, FEATURES))
        self._thresholds = moves.cumsum(axis=1)[:, :-1].tolist()
        self._state = 0

        # The chain forgets its start in a few steps, so any row of a high power is stationary.
        weighted = self._features.T * np.linalg.matrix_power(moves, 64)[0]
        self._gram = weighted @ self._features
        a = self._gram - DISCOUNT * weighted @ moves @ self._features
        self.exact = np.linalg.solve(a, weighted @ self._rewards)

    def walk(self, steps: int) -> Sample:
        """The next transitions of one endless path."""
        path = [self._state]
        for draw in self._random.random(steps).tolist():
            path.append(bisect(self._thresholds[path[-1]], draw))
        self._state = path[-1]
        features = self._features[path]
        return Sample(features[:-1], self._rewards[path[:-1]], features[1:])

    def error(self, theta: Floats) -> float:
        """The paper's normalised value difference, ‖θ − θ*‖_G / ‖θ*‖_G."""
        gap = theta - self.exact
        return float(np.sqrt(gap @ self._gram @ gap / (self.exact @ self._gram @ self.exact)))
