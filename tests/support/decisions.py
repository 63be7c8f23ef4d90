"""Decision problems, in which any policy's values are known by linear algebra, and their logs."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numba
import numpy as np

from tdserve.learning import Choices, Links, Transitions, spread
from tests.support.learners import compressed, new_learner


class Log(NamedTuple):
    """On a terminated row `next_state` is 0."""

    state: np.ndarray
    action: np.ndarray
    reward: np.ndarray
    next_state: np.ndarray
    terminated: np.ndarray


@dataclass(frozen=True)
class Decisions:
    moves: np.ndarray
    """`moves[state, action, next]`, where the last `next` ends the episode."""
    rewards: np.ndarray
    """Indexed alike."""
    discount: float
    acts: np.ndarray
    """The policy that makes the log: `acts[state, action]`."""
    wants: np.ndarray
    """The policy to be valued."""
    start: int = 0
    noise: float = 0.0
    basis: np.ndarray | None = None
    """A row of features for each state. None means a table."""

    def with_(self, **changes):
        return replace(self, **changes)

    @cached_property
    def features(self):
        return np.eye(len(self.moves)) if self.basis is None else self.basis

    @cached_property
    def values(self):
        """Of each state, under `wants`."""
        onward = np.einsum("sa,san->sn", self.wants, self.moves[..., :-1])
        earned = np.einsum("sa,san->s", self.wants, self.moves * self.rewards)
        return np.linalg.solve(np.eye(len(onward)) - self.discount * onward, earned)

    @cached_property
    def action_values(self):
        later = self.discount * np.append(self.values, 0)
        return (self.moves * (self.rewards + later)).sum(axis=2)

    def best(self):
        """The same problem, wanting its best policy. By value iteration."""
        values = np.zeros(len(self.moves) + 1)
        for _ in range(3000):
            worth = (self.moves * (self.rewards + self.discount * values)).sum(axis=2)
            values[:-1] = worth.max(axis=1)
        return self.with_(wants=np.eye(worth.shape[1])[worth.argmax(axis=1)])

    def log(self, count, seed):
        rng = np.random.default_rng(seed)
        draws, chances = rng.random((count, 2)), (self.acts.cumsum(1), self.moves.cumsum(2))
        state, action, target = _walk(*chances, self.start, draws)
        reward = self.rewards[state, action, target] + self.noise * rng.normal(size=count)
        ended = target == len(self.moves)
        return Log(state, action, reward, np.where(ended, 0, target), ended)

    def ratios(self, log):
        return self.wants[log.state, log.action] / self.acts[log.state, log.action]

    def rows(self, states):
        return compressed(self.features, states) if self.basis is None else self.basis[states]

    def trained(self, log, route, **config):
        """By the route "ratios" or "actions"."""
        batch = Transitions(
            self.rows(log.state),
            log.reward,
            self.rows(log.next_state),
            self.discount * ~log.terminated,
            log.terminated,
        )
        is_table = self.basis is None
        config = {"active": 1 if is_table else None} | config
        if route == "ratios":
            learner = new_learner(self.features.shape[1], is_table, off_policy=True, **config)
            learner.update(batch._replace(ratio=self.ratios(log)))
        else:
            actions = self.acts.shape[1]
            learner = new_learner(self.features.shape[1], is_table, actions=actions, **config)
            onward = self.wants[log.next_state] * ~log.terminated[:, None]
            learner.update(batch, Links(), Choices(log.action, onward))
        return learner

    def answers(self, learner, route):
        """Each state's value under `wants`, and the ends of its 95% interval."""
        rows = self.rows(np.arange(len(self.moves)))
        rows = rows if route == "ratios" else spread(rows, self.wants)
        values = np.where(learner.unknown(rows), np.nan, learner.values(rows))
        return values, *learner.analysis().intervals(rows, values, 0.95)


@numba.njit(cache=False)
def _walk(acts, moves, start, draws):
    found, state = np.empty((3, len(draws)), np.int64), start
    for i in range(len(draws)):
        action = np.searchsorted(acts[state], draws[i, 0] * acts[state, -1], side="right")
        outcomes = moves[state, action]
        target = np.searchsorted(outcomes, draws[i, 1] * outcomes[-1], side="right")
        found[0, i], found[1, i], found[2, i] = state, action, target
        state = start if target == len(acts) else target
    return found[0], found[1], found[2]


def walk():
    """Five states, with −1 and +1 at the ends. It acts at random, and wants 0.6 to the right."""
    moves, rewards = np.zeros((2, 5, 2, 6))
    for state in range(5):
        moves[state, 0, state - 1] = moves[state, 1, state + 1] = 1
    rewards[0, 0, 5], rewards[4, 1, 5] = -1, 1
    return Decisions(moves, rewards, 1.0, np.full((5, 2), 0.5), np.tile([0.4, 0.6], (5, 1)), 2)


def baird():
    """Action 0 goes to an upper state at random, and action 1 to the lower one, which is last."""
    moves = np.zeros((7, 2, 8))
    moves[:, 0, :6], moves[:, 1, 6] = 1 / 6, 1
    basis = np.column_stack([np.diag([2.0] * 6 + [1]), [1.0] * 6 + [2]])
    acts, wants = np.tile([6 / 7, 1 / 7], (7, 1)), np.tile([0.0, 1.0], (7, 1))
    return Decisions(moves, 0 * moves, 0.99, acts, wants, basis=basis)


BAIRDS_START = [1.0] * 6 + [10.0, 1.0]


def frozen_lake():
    """Gymnasium's own model, without its holes and goal, under a random policy. Returns the
    problem, wanting the best policy, and the square that each state stands for."""
    import gymnasium

    lake = gymnasium.make("FrozenLake-v1").unwrapped
    squares = [s for s in range(16) if lake.desc.ravel()[s] in b"SF"]
    moves, rewards = np.zeros((2, len(squares), 4, len(squares) + 1))
    for state, square in enumerate(squares):
        for action, outcomes in lake.P[square].items():
            for chance, onto, reward, ended in outcomes:
                target = -1 if ended else squares.index(onto)
                moves[state, action, target] += chance
                rewards[state, action, target] += chance * reward
    uniform = np.full((len(squares), 4), 0.25)
    rewards = np.divide(rewards, moves, out=rewards, where=moves > 0)
    return Decisions(moves, rewards, 0.99, uniform, uniform).best(), squares


def random_problem(seed, states=None, skew=None, dense=False):
    """A few successors to each action. The lower `skew` is, the more lopsided both policies are.

    `dense` features span the table's, so that the values stay exact.
    """
    rng = np.random.default_rng([seed, 7])
    states, actions = states or int(rng.integers(4, 21)), int(rng.integers(2, 5))
    moves = np.zeros((states, actions, states + 1))
    for state, action in np.ndindex(states, actions):
        targets = [(state + 1) % states, *rng.integers(states, size=2)]
        np.add.at(moves[state, action], targets, rng.dirichlet([2, 2, 2]))
    ending = rng.choice([0, 0.05])
    moves *= 1 - ending
    moves[..., -1] = ending
    rewards = np.repeat(rng.normal(0.5, 1, (states, actions, 1)), states + 1, axis=2)
    skew = skew or rng.choice([1.0, 3.0, 10.0])
    acts, wants = rng.dirichlet([skew] * actions, (2, states))
    if rng.random() < 0.5:
        wants = np.eye(actions)[wants.argmax(axis=1)]
    basis = np.eye(states) + rng.normal(0, 0.3, (states, states)) if dense else None
    discount, noise = rng.choice([0.8, 0.9, 0.97]), rng.choice([0.0, 0.5, 2.0])
    return Decisions(moves, rewards, discount, acts, wants, noise=noise, basis=basis)
