"""Tables too large for dense algebra, with their true values and an LSTD by SciPy alone."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from tdserve.arrays import Sparse
from tdserve.learning import Transitions
from tests.support.learners import new_learner
from tests.support.problems import Problem


@dataclass(frozen=True)
class LargeTable(Problem):
    thin: bool = False
    """Whether a factorisation beats a Krylov method here."""

    @classmethod
    def of_targets(cls, targets, chances, discount, **options):
        """Each state has a row of `targets`, and a reward of its own."""
        states, branches = targets.shape
        source = np.arange(states).repeat(branches)
        reward = np.random.default_rng(1).random(states)[source]
        chance = np.broadcast_to(chances, targets.shape).ravel()
        return cls(source, chance, reward, targets.ravel(), discount, noise=0.5, **options)

    @cached_property
    def occupancy(self):
        """Only for the first state of a sample, and to weigh all states alike."""
        return np.full(self.states, 1 / self.states)

    @cached_property
    def values(self):
        a, b = self._equations(self.source, self.chance, self.reward, self.target)
        return self.solver(a)(b, 1e-12)

    def equations(self, stream):
        """LSTD's, with each row divided by its visits. A state that was never left is worth 0."""
        target = np.where(stream.terminated, -1, stream.next_state)
        share = 1 / np.bincount(stream.state)[stream.state]
        return self._equations(stream.state, share, stream.reward, target)

    def _equations(self, source, chance, reward, target):
        entries = chance * (target >= 0), (source, target.clip(0))
        moves = sparse.csr_array(entries, (self.states, self.states))
        a = sparse.eye_array(self.states, format="csr") - self.discount * moves
        return a, np.bincount(source, chance * reward, self.states)

    def solver(self, a):
        if self.thin:
            factors = linalg.splu(a.tocsc())
            return lambda b, tolerance: factors.solve(b)
        return lambda b, tolerance: linalg.bicgstab(a, b, rtol=tolerance)[0]

    def lstd(self, stream):
        a, b = self.equations(stream)
        return self.solver(a)(b, 1e-10)

    def error(self, theta):
        return self.relative_norm(theta - self.values)


def random_graph(states):
    others = np.random.default_rng(0).integers(states, size=(states, 4))
    targets = np.column_stack([np.roll(np.arange(states), -1), others])
    return LargeTable.of_targets(targets, 0.2, 0.99)


def torus(states):
    grid = np.arange(math.isqrt(states) ** 2).reshape(math.isqrt(states), -1)
    targets = [np.roll(grid, step, axis).ravel() for step in (1, -1) for axis in (0, 1)]
    return LargeTable.of_targets(np.column_stack(targets), 0.25, 0.99)


def long_chains(states, length=1000):
    """An episode picks a chain, and drifts along it to its end."""
    place = np.arange(states)
    ahead = np.where(place % length == length - 1, -1, place + 1)
    back = np.where(place % length, place - 1, place)
    chains = LargeTable.of_targets(np.column_stack([ahead, back]), [0.7, 0.3], 1.0)
    heads = place[::length]
    lobby = [states] * len(heads), [1 / len(heads)] * len(heads), [0.0] * len(heads), heads
    outcomes = chains.source, chains.chance, chains.reward, chains.target
    joined = map(np.concatenate, zip(outcomes, lobby, strict=True))
    return LargeTable(*joined, 1.0, start=states, noise=0.5, thin=True)


LARGE = {"random graph": random_graph, "torus": torus, "long chains": long_chains}


def one_hot(states):
    return Sparse(np.arange(len(states) + 1), np.array(states, np.int64), np.ones(len(states)))


def table_batch(stream, discount):
    obs, ahead = one_hot(stream.state), one_hot(stream.next_state)
    return Transitions(obs, stream.reward, ahead, discount * ~stream.terminated, stream.terminated)


def table_learner(table, batch, **config):
    learner = new_learner(table.states, True, capacity=2**22, active=1, **config)
    learner.update(batch)
    return learner


def read(learner, table):
    """Every state's value, and its 95% interval."""
    rows = one_hot(np.arange(table.states))
    values = learner.values(rows)
    return values, *learner.analysis().intervals(rows, values, 0.95)
