"""What a session that forgets does with features that the stream has left behind.

Their sums fade into the rounding of the others', and then underflow. So now and then the solution
is held: it becomes the start, at which θ stays wherever the data says nothing. A feature that has
been idle from one hold to the next counts as unseen until it returns.

A table needs none of this. See `SparseSums.rescale`.
"""

import numpy as np

from tdserve.arrays import Flags, Floats
from tdserve.kernels.compiled import LARGEST
from tdserve.learning.blueprint import Blueprint
from tdserve.learning.forgetting import ERA, period
from tdserve.learning.statistics.share import padded
from tdserve.learning.statistics.sums import Sums, System
from tdserve.state import State, require, take

_DENSE_HALF_LIVES = 24
"""A dense solve loses sight of a direction some 35 half-lives after its last row."""


class Holding:
    """Its arrays go by the sums' features, and lack those that came after the last hold."""

    def __init__(self, blueprint: Blueprint) -> None:
        assert blueprint.half_life
        self._sparse = blueprint.sparse
        self.gap = period(blueprint.half_life, ERA if blueprint.sparse_sums else _DENSE_HALF_LIVES)
        self._theta: Floats = np.zeros(0)
        self._energy: Floats = np.zeros(0)
        self._idle: Flags = np.zeros(0, bool)

    @property
    def nbytes(self) -> int:
        return self._theta.nbytes + 2 * self._energy.nbytes

    def _unchanged(self, sums: Sums) -> Flags:
        unchanged: Flags = sums.stores()[1][: len(self._energy)] == self._energy
        return unchanged

    def needs_solution(self, sums: Sums) -> bool:
        """Dense rows can leave a direction behind while every feature is in use."""
        newly_idle = self._unchanged(sums) & ~self._idle & (self._energy > 0)
        return not self._sparse or bool(newly_idle.any())

    def hold(self, sums: Sums, theta: Floats | None) -> None:
        energy = sums.stores()[1]
        self._idle = padded(self._unchanged(sums) * self._energy, len(energy)) > 0
        self._energy = energy.copy()
        self._theta = self._theta if theta is None else theta

    def start(self, initial: Floats) -> Floats:
        return np.concatenate([self._theta, initial[len(self._theta) :]])

    def hide_idle(self, system: System, sums: Sums) -> None:
        """To every solver a feature with no energy is unseen, whatever else its row holds.

        The sums themselves stay whole, so that they agree when it returns.
        """
        idle = np.flatnonzero(self._idle & self._unchanged(sums))
        if len(idle):
            system.gram[idle, idle] = 0

    def rescale(self, factor: float) -> None:
        self._energy = self._energy * factor

    def state(self) -> State:
        return {"theta": self._theta, "energy": self._energy, "idle": self._idle.astype(np.int64)}

    def load(self, state: State, sums: Sums) -> None:
        theta = take(state, "theta", np.float64, [None], low=-LARGEST, high=LARGEST)
        energy = take(state, "energy", np.float64, [None], low=0)
        idle = take(state, "idle", np.int64, [len(energy)], low=0, high=1)
        features = len(sums.features)
        fits = len(theta) <= features and len(energy) <= len(sums.stores()[1])
        require(fits and not idle[features:].any(), "too many features are held")
        self._theta, self._energy, self._idle = theta.copy(), energy.copy(), idle == 1
