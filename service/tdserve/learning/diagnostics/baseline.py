"""Predictions for a reader who writes a row, asks, and writes again.

To solve for each of them would cost a hundred writes. So the last analysis is kept, with the rows
that have come since. They are added to its solution, and its intervals move with the values. This
is only a cache: nothing that a session learns or saves reads it.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from tdserve.arrays import Floats, Rows
from tdserve.learning.algorithms.estimator import Estimator
from tdserve.learning.buffer import Buffer
from tdserve.learning.diagnostics.analysis import Analysis, Depth, Shift
from tdserve.learning.diagnostics.refiner import Refiner, Request
from tdserve.learning.parts import Progress
from tdserve.learning.statistics.solvers.solution import ENOUGH_VISITS
from tdserve.learning.transitions import Transitions, values_of

FEWEST_FEATURES = 64
"""With fewer, a solve is as quick."""
_OLDEST = 1 + 1 / 32
"""The data may grow by this factor before its spread is measured again."""
_WAITING_BYTES = 4 * 2**20
_PIECE_BYTES = 200  # of Python objects


class Prediction(NamedTuple):
    values: Floats
    analysis: Analysis
    shift: Shift | None = None
    """What the intervals need, where the analysis is of an earlier version."""


class Outdated(Exception):
    """It takes a new solve after all."""


class Baseline:
    """It belongs to the session's queue. What `predict` returns may go to any thread."""

    def __init__(self, analysis: Analysis, size: int, progress: Progress) -> None:
        assert analysis.fit
        self.analysis, self._fit, self._progress = analysis, analysis.fit, progress
        self._unit, self._total = progress.weight, progress.total_weight
        self._waiting = Buffer(size, analysis.blueprint.sparse, analysis.blueprint.traced)
        self._factors: list[Floats] = []
        """The weights and the ratios of the rows that wait."""
        self._refiner = Refiner(analysis)

    @property
    def nbytes(self) -> int:
        """Beside its analysis."""
        return self._waiting.nbytes + _PIECE_BYTES * len(self._factors) + self._refiner.nbytes

    @property
    def recent(self) -> bool:
        """The total falls where a session that forgets scales its sums down."""
        young = self._total <= self._progress.total_weight <= _OLDEST * self._total
        return young and self._waiting.nbytes <= _WAITING_BYTES and not self._refiner.failed

    @property
    def ready(self) -> bool:
        """While TD errors run wild, it takes a solve to tell which estimate to give."""
        return self.analysis.depth >= Depth.INTERVALS and self.recent and self._progress.steady

    def note(self, piece: Transitions) -> None:
        factors = np.ones((2, len(piece.reward)))
        factors[0] = piece.weight / self._unit if len(piece.weight) else 1
        factors[1] = piece.ratio if len(piece.ratio) else 1
        self._waiting.append(piece)
        self._factors.append(factors)

    def predict(self, rows: Rows, estimator: Estimator, size: int) -> Callable[[], Prediction]:
        """For this version. The rest may raise `Outdated`."""
        own = None if estimator.adopts(self._fit) else values_of(rows, estimator.estimate)
        analysis = self.analysis
        if own is not None and self._fit.sampling_error() is None:
            return lambda: Prediction(own, analysis)
        enough = ENOUGH_VISITS * self._progress.weight / self._unit
        shifted = self._refiner.enqueue(Request(self._take_waiting(), size, rows, enough))

        def finish() -> Prediction:
            if (shift := shifted()) is None:
                raise Outdated
            return Prediction(shift.centres.copy() if own is None else own, analysis, shift)

        return finish

    def _take_waiting(self) -> Transitions | None:
        if not self._factors:
            return None
        weight, ratio = np.concatenate(self._factors, axis=1)
        batch = self._waiting.rows()._replace(weight=weight, ratio=ratio)
        self._waiting.clear()
        self._factors = []
        return batch
