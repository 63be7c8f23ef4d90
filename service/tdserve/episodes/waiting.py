"""What is kept of an event until the next of its episode arrives."""

import sys
from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np
from numpy.typing import NDArray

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
    blanks,
    runs,
)
from tdserve.state import State, pack_observations, require, take, take_observations

_NUMBERS_BYTES = 32  # an id, a reward, a discount and a time
_LABEL_BYTES = 80  # a dictionary entry, a list slot and a number
_OPTIONAL = {"discount": (0, 1), "time": (None, None)}
# Where a session has one of these, every row has it.
_OF_POLICY = ("ratio", "action", "next_action_probs")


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
            if name in _OPTIONAL and not np.isnan(column).all():
                state[name] = column
        return state

    @staticmethod
    def load(state: State, shape: Shape, policy: Policy) -> "Steps":
        reward = take(state, "reward", np.float64, [None])
        optional: State = {
            name: take(state, name, np.float64, [len(reward)], low=low, high=high, allow_nan=True)
            for name, (low, high) in _OPTIONAL.items()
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


class Waiting:
    """Steps by their place in a roster. Those at its gaps stay until it is `compacted`."""

    def __init__(self, steps: Steps) -> None:
        self._kind = type(steps.obs)
        self._record = steps.obs.shape if isinstance(steps.obs, Records) else None
        self._arrays: dict[str, _Growing] = {}
        self._names: list[str] = []
        self._codes: dict[str, int] = {}
        self._names_bytes = 0
        self._rows = 0
        self.weight = 0
        """Of all its rows, gaps included."""
        if isinstance(steps.obs, Sparse):
            self._extend("indptr", np.zeros(1, np.int64))
        self.append(steps)

    @property
    def nbytes(self) -> int:
        return self._names_bytes + sum(array.nbytes for array in self._arrays.values())

    def append(self, steps: Steps) -> None:
        if isinstance(steps.obs, Sparse):
            self._extend("indptr", steps.obs.indptr[1:] + self._arrays["indptr"].filled[-1])
            self._extend("indices", steps.obs.indices)
            self._extend("values", steps.obs.values)
        elif isinstance(steps.obs, Records):
            self._extend("numbers", steps.obs.numbers)
            self._extend("obs", self._coded(steps.obs.categories))
        else:
            self._extend("obs", self._coded(steps.obs))
        self._extend("reward", steps.reward)
        for name, given in steps.of_policy().items():
            self._extend(name, given)
        for name in _OPTIONAL:
            column = getattr(steps, name)
            if column is not None and name not in self._arrays:
                self._extend(name, blanks(name, self._rows))
            if name in self._arrays:
                self._extend(name, blanks(name, len(steps)) if column is None else column)
        self._rows += len(steps)
        self.weight += int(steps.weights().sum())

    def compacted(self, places: Ints) -> "Waiting":
        """The steps at these ascending places, and no others. This one must not be used again."""
        if self._kind is not np.ndarray or 4 * len(places) <= self._arrays["reward"].peak:
            return Waiting(self.steps().take(places))
        # Vectors are bulky, and to move them costs less than to be given new pages.
        for array in self._arrays.values():
            array.keep(places)
        self._rows, self.weight = len(places), self.weight // self._rows * len(places)
        return self

    def steps(self) -> Steps:
        """A view of every place."""
        columns: dict[str, Any] = {name: array.filled for name, array in self._arrays.items()}
        if self._kind is Sparse:
            columns["obs"] = Sparse(*map(columns.pop, Sparse._fields))
        elif self._kind is Labels:
            columns["obs"] = Labels(columns["obs"], self._names)
        elif self._record:
            categories = Labels(columns["obs"], self._names)
            columns["obs"] = Records(columns.pop("numbers"), categories, self._record)
        return Steps(**columns)

    def _extend(self, name: str, rows: NDArray[Any]) -> None:
        if name not in self._arrays:
            self._arrays[name] = _Growing(rows)
        self._arrays[name].extend(rows)

    def _coded(self, obs: Floats | Labels) -> Floats | Ints:
        """Each label is kept once, however many rows bear it."""
        if not isinstance(obs, Labels):
            return obs
        by_code = np.empty(len(obs.names), np.int64)
        for run in runs(len(obs.names)):
            new = [name for name in dict.fromkeys(obs.names[run]) if name not in self._codes]
            self._codes.update((name, code) for code, name in enumerate(new, len(self._names)))
            self._names += new
            self._names_bytes += sum(map(sys.getsizeof, new)) + _LABEL_BYTES * len(new)
            by_code[run] = list(map(self._codes.__getitem__, obs.names[run]))
        return by_code[obs.codes]


class _Growing:
    def __init__(self, like: NDArray[Any]) -> None:
        self._room = self.filled = np.empty((0, *like.shape[1:]), like.dtype)
        self.peak = 0
        """The most rows that it has held. Room beyond them has not been touched."""

    @property
    def nbytes(self) -> int:
        return self._room[: self.peak].nbytes

    def extend(self, rows: NDArray[Any]) -> None:
        start, stop = len(self.filled), len(self.filled) + len(rows)
        if stop > len(self._room):
            self._room = np.empty((2 * stop, *rows.shape[1:]), rows.dtype)
            self._room[:start] = self.filled
        self._room[start:stop] = rows
        self.filled, self.peak = self._room[:stop], max(self.peak, stop)

    def keep(self, rows: Ints) -> None:
        for run in runs(len(rows)):
            self._room[run] = self.filled.take(rows[run], axis=0)
        self.filled = self._room[: len(rows)]


def _by_first_use(labels: Labels) -> Labels:
    """Every name must be used, and none listed twice."""
    firsts = np.full(len(labels.names), labels.codes.size)
    np.minimum.at(firsts, labels.codes.ravel(), np.arange(labels.codes.size))
    order = firsts.argsort()
    return Labels(order.argsort()[labels.codes], [labels.names[code] for code in order.tolist()])
