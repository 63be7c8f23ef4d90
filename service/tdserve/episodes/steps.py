"""What is kept of an event until the next of its episode arrives."""

from dataclasses import dataclass
from math import prod

import numpy as np

from tdserve.arrays import (
    LARGEST_RATIO,
    Batch,
    Events,
    Floats,
    Ints,
    Labels,
    Observations,
    Policy,
    Records,
    Shape,
    Sparse,
)
from tdserve.state import State, pack_observations, require, take, take_observations

_NUMBERS_BYTES = 32  # an id, a reward, a discount and a time
OPTIONAL = {"discount": (0, 1), "time": (None, None)}
"""The columns that some batches lack, with their bounds."""
_OF_POLICY = ("ratio", "action", "next_action_probs")
"""Where a session has one of these, every row has it."""


@dataclass(frozen=True, slots=True)
class Steps(Batch):
    """The part of each event that belongs to the transition which leaves it."""

    obs: Observations
    reward: Floats
    discount: Floats | None = None
    time: Floats | None = None
    ratio: Floats | None = None
    action: Ints | None = None
    next_action_probs: Floats | None = None

    @staticmethod
    def of(events: Events) -> "Steps":
        return Steps(*(getattr(events, name) for name in Steps.names()))

    def of_policy(self) -> State:
        return {name: c for name in _OF_POLICY if (c := getattr(self, name)) is not None}

    def weights(self) -> Ints:
        """The bytes that each row is saved in. A label's text is counted by its table."""
        fixed = _NUMBERS_BYTES + sum(8 * prod(c.shape[1:]) for c in self.of_policy().values())
        if isinstance(self.obs, Sparse):
            entries: Ints = np.diff(self.obs.indptr)
            return fixed + 8 + 16 * entries
        if isinstance(self.obs, Records):
            width = self.obs.shape.size
        else:
            width = 1 if isinstance(self.obs, Labels) else self.obs.shape[1]
        return np.full(len(self), fixed + 8 * width)

    def state(self) -> State:
        """The same for the same rows, whichever batches they came in."""
        obs = _by_first_use(self.obs) if isinstance(self.obs, Labels) else self.obs
        if isinstance(obs, Records):
            obs = obs._replace(categories=_by_first_use(obs.categories))
        state = pack_observations("obs", obs) | {"reward": self.reward} | self.of_policy()
        for name, column in self.by_name().items():
            if name in OPTIONAL and not np.isnan(column).all():
                state[name] = column
        return state

    @staticmethod
    def load(state: State, shape: Shape, policy: Policy) -> "Steps":
        reward = take(state, "reward", np.float64, [None])
        optional: State = {
            name: take(state, name, np.float64, [len(reward)], low=low, high=high, allow_nan=True)
            for name, (low, high) in OPTIONAL.items()
            if name in state
        }
        obs = take_observations(state, "obs", len(reward), shape)
        return Steps(obs, reward, **optional, **_take_policy(state, len(reward), policy))


def _take_policy(state: State, rows: int, policy: Policy) -> State:
    if policy.ratios:
        return {"ratio": take(state, "ratio", np.float64, [rows], low=0, high=LARGEST_RATIO)}
    if not (count := len(policy.actions)):
        return {}
    action = take(state, "action", np.int64, [rows], low=0, high=count - 1)
    probs = take(state, "next_action_probs", np.float64, [rows, count], low=0, high=1)
    sums = probs.sum(axis=1)
    require(np.all((sums == 0) | (abs(sums - 1) < 1e-9)), "probabilities do not add up to 1")
    return {"action": action, "next_action_probs": probs}


def _by_first_use(labels: Labels) -> Labels:
    """Every name must be used, and none listed twice."""
    firsts = np.full(len(labels.names), labels.codes.size)
    np.minimum.at(firsts, labels.codes.ravel(), np.arange(labels.codes.size))
    order = firsts.argsort()
    return Labels(order.argsort()[labels.codes], [labels.names[code] for code in order.tolist()])
