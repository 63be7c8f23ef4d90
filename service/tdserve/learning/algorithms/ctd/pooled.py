"""Self-tuned CTD with statistics, where the centering term F̂ = b − A θ̄ is over all data so far.

An epoch over the buffer proposes a move. A buffer can misrepresent the whole, as when a rare state
is missing from it, and one epoch is short beside a long horizon. So the move is then mixed with the
last few, in the proportions that leave the smallest F̂.
"""

from collections.abc import Callable
from typing import cast

import numpy as np
from scipy import linalg

from tdserve.arrays import Floats, Ints, Sparse
from tdserve.learning.algorithms.ctd import epoch
from tdserve.learning.blueprint import Blueprint
from tdserve.learning.parts import Progress, spacing
from tdserve.learning.statistics import Statistics
from tdserve.learning.statistics.solvers.basis import Basis
from tdserve.learning.statistics.sparse_sums import SparseSums
from tdserve.learning.statistics.sums import SMALLEST_ENERGY, Sums, System
from tdserve.learning.transitions import Transitions
from tdserve.state import State, require, take

_MEMORY = 12
_FAINT_VISITS = 2.0**-6
_RENEWAL = 16
"""With a half-life G never settles, so its whitener serves for at most so many epochs."""
_FREE_PAIRS = 2**16
_PAIRS_FOR_EACH_ROW = 16


class Pool:
    def __init__(self, statistics: Statistics, blueprint: Blueprint, progress: Progress) -> None:
        self._statistics, self._blueprint = statistics, blueprint
        self._progress = progress
        self._moves: Floats = np.zeros((0, 0))
        self._whitener: Floats = np.zeros((0, 0))

    @property
    def nbytes(self) -> int:
        return self._moves.nbytes + self._whitener.nbytes

    @property
    def available(self) -> bool:
        return self._statistics.sums is not None

    @property
    def _sums(self) -> Sums:
        assert self._statistics.sums
        return self._statistics.sums

    def affords(self, index: int, length: int) -> bool:
        """Whether this epoch is run. Each costs a pass over the sums, so large ones skip some."""
        pairs = self._sums.pairs if isinstance(self._sums, SparseSums) else 0
        return index % (1 + max(pairs - _FREE_PAIRS, 0) // (_PAIRS_FOR_EACH_ROW * length)) == 0

    def renumbered(self, batch: Transitions) -> tuple[Transitions, slice | Ints]:
        """The batch over the features of the sums, and which those are."""
        if isinstance(sums := self._sums, SparseSums):
            return batch.mapped(sums.renumbered), sums.features
        return batch, slice(self._progress.extent)

    def mean_update(self, theta: Floats) -> Floats:
        """F̂"""
        return self._mean_update(self._statistics.system(), theta)

    def _mean_update(self, system: System, theta: Floats) -> Floats:
        drift: Floats = (system.b - system.a @ theta) / self._progress.mass
        return drift

    def next_centre(self, batch: Transitions, theta: Floats, key: epoch.Key) -> Floats:
        system = self._statistics.system()
        mass, drift = self._progress.mass, self._mean_update(system, theta)
        whiten: Callable[[Floats], Floats]
        if isinstance(batch.obs, Sparse):  # Whitening would make its rows dense.
            energy = system.energy
            unit = np.where(energy > SMALLEST_ENERGY, energy**-0.5, 0)
            visits = self._progress.visits[system.features] * (mass / self._progress.transitions)
            proposal = _sparse_move(batch, drift, unit * np.sqrt(visits), visits / mass, key)
            whiten, steepest = unit.__mul__, drift * unit * unit
        else:
            whitener = self._current_whitener(system.gram, key.epoch)
            whiten = whitener.__rmatmul__
            batch = batch.mapped(lambda rows: whiten(cast("Floats", rows)))
            proposal = whitener @ epoch.travel(batch, whiten(drift), key)
            steepest = whitener @ whiten(drift)

        moves = np.zeros((3 + len(self._moves), len(theta)))
        moves[:3] = proposal, steepest, theta - self._blueprint.start_of(system.features)
        moves[3:, : self._moves.shape[1]] = self._moves
        if self._blueprint.half_life:  # F̂ no longer holds what has faded, so it must not move.
            faint = _FAINT_VISITS if self._blueprint.active else SMALLEST_ENERGY
            moves[:, system.energy <= faint] = 0
        effects = moves @ system.a.T
        # Where the data pushes θ away from its fixed point, TD diverges, and that is left to show.
        stable = proposal @ effects[0] >= 0
        move = _mix(whiten(effects), whiten(drift) * mass) @ moves if stable else moves[0]
        self._moves = np.vstack([move, moves[3 : 2 + _MEMORY]])
        return theta + move

    def _current_whitener(self, gram: Floats, index: int) -> Floats:
        """It costs O(d³) and G settles, so it is renewed ever more rarely, or for a new feature."""
        known = np.count_nonzero(self._whitener.any(axis=1))
        seen = np.count_nonzero(gram.diagonal() > SMALLEST_ENERGY)
        gap = min(spacing(index), _RENEWAL) if self._blueprint.half_life else spacing(index)
        if index % gap == 0 or known != seen or len(self._whitener) != len(gram):
            basis = Basis(np.tril(gram), self._progress.mass)
            self._whitener = np.ascontiguousarray(basis.whiten(np.eye(len(gram))))
        return self._whitener

    def state(self) -> State:
        return {"moves": self._moves, "whitener": self._whitener}

    def load(self, state: State) -> None:
        self._moves = take(state, "moves", np.float64, [None, None]).copy()
        self._whitener = take(state, "whitener", np.float64, [None, None]).copy()
        widest = max(self._moves.shape[1], *self._whitener.shape)
        fits = len(self._moves) <= _MEMORY and widest <= len(self._sums.features)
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
