"""Predictions for a reader who writes a row, asks, and writes again.

To solve for each of them would cost a hundred writes. So the last analysis is kept, with the rows
that have come since. They are added to its solution, and its intervals move with the values. This
is only a cache: nothing that a session learns or saves reads it.
"""

from typing import NamedTuple

import numpy as np

from tdserve.arrays import Floats, Rows
from tdserve.learning.algorithms.estimator import Estimator
from tdserve.learning.buffer import Buffer
from tdserve.learning.diagnostics.analysis import Analysis, Depth, Shift
from tdserve.learning.diagnostics.support import FEW
from tdserve.learning.parts import Progress
from tdserve.learning.statistics.refining import Refinement, refinement_of
from tdserve.learning.statistics.solvers.solution import FEWEST_VISITS
from tdserve.learning.transitions import Transitions, values_of

FEWEST_FEATURES = 64
"""With fewer, a solve is as quick."""
_OLDEST = 1 + 1 / 32
"""The data may grow by this factor before its spread is measured again."""
_OLDEST_NEARBY = 1 + 1 / 2
"""And the data like an observation that is asked about, by this."""
_WAITING_BYTES = 4 * 2**20


class Prediction(NamedTuple):
    values: Floats
    analysis: Analysis
    shift: Shift | None
    """What the analysis needs for the intervals, if it has any."""


class Baseline:
    """It belongs to the session's queue. Only its analysis goes to other threads."""

    def __init__(self, analysis: Analysis, size: int, progress: Progress) -> None:
        assert analysis.fit
        self.analysis, self._fit, self._progress = analysis, analysis.fit, progress
        self._unit, self._total = progress.weight, progress.total_weight
        self._waiting = Buffer(size, analysis.blueprint.sparse, analysis.blueprint.traced)
        self._factors: list[Floats] = []
        """The weights and the ratios of the rows that wait."""
        self._refinement: Refinement | None = None

    @property
    def nbytes(self) -> int:
        """Beside its analysis."""
        return self._waiting.nbytes + (self._refinement.nbytes if self._refinement else 0)

    @property
    def recent(self) -> bool:
        """The total falls where a session that forgets scales its sums down."""
        young = self._total <= self._progress.total_weight <= _OLDEST * self._total
        return young and self._waiting.nbytes <= _WAITING_BYTES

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

    def predict(self, rows: Rows, estimator: Estimator, size: int) -> Prediction | None:
        """None where it takes a new solve, after which this is of no more use."""
        adopted, measured = estimator.adopts(self._fit), self._fit.sampling_error() is not None
        if not (adopted or measured):
            return Prediction(values_of(rows, estimator.estimate), self.analysis, None)
        with np.errstate(all="ignore"):
            if not (refinement := self._caught_up(size, measured)):
                return None
            centres, shift = values_of(rows, refinement.theta.__getitem__), None
            if measured:
                then, now = refinement.evidence(rows)
                covered = now * (1 + 1e-9) >= FEWEST_VISITS * (self._progress.weight / self._unit)
                if (covered & (now > _OLDEST_NEARBY * then)).any():
                    return None
                shift = Shift(centres, covered)
        values = centres.copy() if adopted else values_of(rows, estimator.estimate)
        return Prediction(values, self.analysis, shift)

    def _caught_up(self, size: int, measured: bool) -> Refinement | None:
        blueprint, noise = self.analysis.blueprint, self.analysis.observed.error_rms
        self._refinement = self._refinement or refinement_of(self._fit, blueprint, noise)
        if not (refinement := self._refinement):
            return None
        refinement.grow(size)
        if not self._factors:
            return refinement
        weight, ratio = np.concatenate(self._factors, axis=1)
        batch = self._waiting.rows()._replace(weight=weight, ratio=ratio)
        self._waiting.clear()
        self._factors = []
        # The policy may have turned to an action that the data lacks, which voids some intervals.
        if (
            measured
            and blueprint.off_policy
            and (refinement.evidence(batch.next_obs)[0] < FEW).any()
        ):
            return None
        return refinement if refinement.add(batch) else None
