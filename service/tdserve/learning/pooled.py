"""Self-tuned CTD with statistics, where the centering term F̂ = b − A θ̄ is over all data so far.

An epoch over the buffer proposes a move. A buffer can misrepresent the whole, as when a rare state
is missing from it, and one epoch is short beside a long horizon. So the move is then mixed with the
last few, in the proportions that leave the smallest F̂.
"""

from collections.abc import Callable

import numpy as np

from tdserve.arrays import Floats, Sparse
from tdserve.learning import epoch
from tdserve.learning.monitor import Monitor
from tdserve.learning.solver import SMALLEST_ENERGY, Basis
from tdserve.learning.statistics import Statistics
from tdserve.learning.transitions import Transitions
from tdserve.state import State, require, take

_MEMORY = 4


class Pool:
    def __init__(self, statistics: Statistics, monitor: Monitor) -> None:
        self._statistics = statistics
        self._monitor = monitor
        self._moves: Floats = np.zeros((0, 0))

    def mean_update(self, theta: Floats) -> Floats:
        """F̂"""
        a, b, _ = self._statistics.sums()
        return (b - a @ theta) / self._monitor.transitions

    def next_centre(self, batch: Transitions, theta: Floats, key: epoch.Key) -> Floats:
        a, _, gram = self._statistics.sums()
        count, drift = self._monitor.transitions, self.mean_update(theta)
        whiten: Callable[[Floats], Floats]
        if isinstance(batch.obs, Sparse):  # Whitening would make its rows dense.
            energy = gram.diagonal()
            unit = np.where(energy > SMALLEST_ENERGY, energy**-0.5, 0)
            visits = self._monitor.visits[: len(theta)]
            proposal = _sparse_move(batch, drift, unit * np.sqrt(visits), visits / count, key)
            whiten, steepest = unit.__mul__, drift * unit * unit
        else:
            basis = Basis(np.tril(gram), count)
            whiten = basis.whiten
            batch = batch._replace(obs=whiten(batch.obs), next_obs=whiten(batch.next_obs))  # type: ignore[arg-type]
            proposal = basis.weights(epoch.travel(batch, whiten(drift), key))
            steepest = basis.weights(whiten(drift))

        moves = np.zeros((3 + len(self._moves), len(theta)))
        moves[:3] = proposal, steepest, theta - self._statistics.start(len(theta))
        moves[3:, : self._moves.shape[1]] = self._moves
        effects = moves @ a.T
        # Where the data pushes θ away from its fixed point, TD diverges, and that is left to show.
        stable = proposal @ effects[0] >= 0
        move = _mix(whiten(effects), whiten(drift) * count) @ moves if stable else proposal
        self._moves = np.vstack([move, moves[3 : 2 + _MEMORY]])
        return theta + move

    def state(self) -> State:
        return {"moves": self._moves}

    def load(self, state: State) -> None:
        self._moves = take(state, "moves", np.float64, [None, None]).copy()
        count, size = self._moves.shape
        require(count <= _MEMORY and size <= self._monitor.extent, "'moves' has the wrong shape")


def _sparse_move(
    batch: Transitions, drift: Floats, scale: Floats, frequency: Floats, key: epoch.Key
) -> Floats:
    batch = epoch.scaled(batch, scale)
    assert isinstance(batch.obs, Sparse)
    # Only a feature's own rows hold it back, so one that the buffer has too few of drifts less.
    present = np.bincount(batch.obs.indices, batch.obs.values**2, len(drift))
    damping = np.fmin((present + 1) / (frequency * len(batch.reward)), 1)
    return scale * epoch.travel(batch, drift * scale * damping, key)


def _mix(effects: Floats, target: Floats) -> Floats:
    """The weights with which the rows of `effects` come nearest to `target`."""
    sizes = np.abs(effects).max(axis=1, initial=0)
    if not (np.isfinite(sizes).all() and np.isfinite(target).all()):
        return np.full(len(effects), np.nan)
    sizes[sizes == 0] = 1
    weights: Floats = np.linalg.lstsq(effects.T / sizes, target, rcond=1e-8)[0] / sizes
    return weights
