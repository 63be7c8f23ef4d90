"""Self-tuned CTD with statistics, where the centering term F̂ = b − A θ̄ is over all data so far.

An epoch over the buffer proposes a move. A buffer can misrepresent the whole, as when a rare state
is missing from it, and one epoch is short beside a long horizon. So the move is then mixed with the
last few, in the proportions that leave the smallest F̂.
"""

from collections.abc import Callable

import numpy as np
from scipy import linalg

from tdserve.arrays import Floats, Sparse
from tdserve.learning.algorithms.ctd import epoch
from tdserve.learning.parts import Progress, spacing
from tdserve.learning.statistics import Statistics
from tdserve.learning.statistics.solver import SMALLEST_ENERGY, Basis
from tdserve.learning.transitions import Transitions
from tdserve.state import State, require, take

_MEMORY = 12


class Pool:
    def __init__(self, statistics: Statistics, progress: Progress) -> None:
        self._statistics = statistics
        self._progress = progress
        self._moves: Floats = np.zeros((0, 0))
        self._whitener: Floats = np.zeros((0, 0))

    @property
    def nbytes(self) -> int:
        return self._moves.nbytes + self._whitener.nbytes

    def mean_update(self, theta: Floats) -> Floats:
        """F̂"""
        a, b, _ = self._statistics.sums()
        return (b - a @ theta) / self._progress.transitions

    def next_centre(self, batch: Transitions, theta: Floats, key: epoch.Key) -> Floats:
        a, _, gram = self._statistics.sums()
        count, drift = self._progress.transitions, self.mean_update(theta)
        whiten: Callable[[Floats], Floats]
        if isinstance(batch.obs, Sparse):  # Whitening would make its rows dense.
            energy = gram.diagonal()
            unit = np.where(energy > SMALLEST_ENERGY, energy**-0.5, 0)
            visits = self._progress.visits[: len(theta)]
            proposal = _sparse_move(batch, drift, unit * np.sqrt(visits), visits / count, key)
            whiten, steepest = unit.__mul__, drift * unit * unit
        else:
            whitener = self._current_whitener(key.epoch)
            whiten = whitener.__rmatmul__
            assert not isinstance(batch.next_obs, Sparse)
            batch = batch._replace(obs=whiten(batch.obs), next_obs=whiten(batch.next_obs))
            proposal = whitener @ epoch.travel(batch, whiten(drift), key)
            steepest = whitener @ whiten(drift)

        moves = np.zeros((3 + len(self._moves), len(theta)))
        moves[:3] = proposal, steepest, theta - self._statistics.start(len(theta))
        moves[3:, : self._moves.shape[1]] = self._moves
        effects = moves @ a.T
        # Where the data pushes θ away from its fixed point, TD diverges, and that is left to show.
        stable = proposal @ effects[0] >= 0
        move = _mix(whiten(effects), whiten(drift) * count) @ moves if stable else proposal
        self._moves = np.vstack([move, moves[3 : 2 + _MEMORY]])
        return theta + move

    def _current_whitener(self, index: int) -> Floats:
        """It costs O(d³) and G settles, so it is renewed ever more rarely, or for a new feature."""
        gram = self._statistics.sums()[2]
        known = np.count_nonzero(self._whitener.any(axis=1))
        seen = np.count_nonzero(gram.diagonal() > SMALLEST_ENERGY)
        if index % spacing(index) == 0 or known < seen or len(self._whitener) != len(gram):
            basis = Basis(np.tril(gram), self._progress.transitions)
            self._whitener = np.ascontiguousarray(basis.whiten(np.eye(len(gram))))
        return self._whitener

    def state(self) -> State:
        return {"moves": self._moves, "whitener": self._whitener}

    def load(self, state: State) -> None:
        self._moves = take(state, "moves", np.float64, [None, None]).copy()
        self._whitener = take(state, "whitener", np.float64, [None, None]).copy()
        widest = max(self._moves.shape[1], *self._whitener.shape)
        fits = len(self._moves) <= _MEMORY and widest <= self._progress.extent
        require(fits, "'moves' or 'whitener' has the wrong shape")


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
    # Pivoted QR: an SVD of this small matrix would cost as much as the epoch itself.
    solved = linalg.lstsq(
        effects.T / sizes, target, 1e-8, check_finite=False, lapack_driver="gelsy"
    )
    weights: Floats = solved[0] / sizes
    return weights
