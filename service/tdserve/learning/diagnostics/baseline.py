"""Predictions for a reader who writes a row, asks, and writes again.

To solve for each of them would cost a hundred writes. So the last analysis is kept, with the rows
that have come since. They are added to its solution, and its intervals move with the values. This
is only a cache: nothing that a session learns or saves reads it.
"""

import threading
from collections import deque
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from tdserve.arrays import Floats, Rows
from tdserve.learning.algorithms.estimator import Estimator
from tdserve.learning.buffer import Buffer
from tdserve.learning.diagnostics.analysis import Analysis, Depth, Shift
from tdserve.learning.diagnostics.support import FEW
from tdserve.learning.parts import Progress, once
from tdserve.learning.settings import Blueprint
from tdserve.learning.statistics.fit import Fit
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
        self._refiner = _Refiner(self._fit, analysis.blueprint)

    @property
    def nbytes(self) -> int:
        """Beside its analysis."""
        return self._waiting.nbytes + self._refiner.nbytes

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
        enough = FEWEST_VISITS * (1 - 1e-9) * self._progress.weight / self._unit
        shifted = self._refiner.enqueue(_Request(self._take_waiting(), size, rows, enough))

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


class _Request(NamedTuple):
    batch: Transitions | None
    """What has been written since the last request."""
    size: int
    rows: Rows
    enough: float
    """The evidence that an interval needs."""


class _Refiner:
    """It serves requests in the order in which they came, so each sees its own version."""

    def __init__(self, fit: Fit, blueprint: Blueprint) -> None:
        self._fit, self._blueprint = fit, blueprint
        self._refinement: Refinement | None = None
        self._lock, self._jobs = threading.Lock(), deque[Callable[[], Shift | None]]()
        self.failed = False

    @property
    def nbytes(self) -> int:
        return self._refinement.nbytes if self._refinement else 0

    def enqueue(self, request: _Request) -> Callable[[], Shift | None]:
        self._jobs.append(job := once(partial(self._serve, request)))

        def result() -> Shift | None:
            with self._lock:
                while self._jobs:
                    self._jobs.popleft()()
            return job()

        return result

    def _serve(self, request: _Request) -> Shift | None:
        shift = None
        try:
            return (shift := None if self.failed else self._shift(*request))
        finally:
            self.failed = shift is None

    def _shift(
        self, batch: Transitions | None, size: int, rows: Rows, enough: float
    ) -> Shift | None:
        self._refinement = self._refinement or refinement_of(self._fit, self._blueprint)
        if not (refinement := self._refinement):
            return None
        refinement.grow(size)
        measured = self._fit.sampling_error() is not None
        if batch:
            # The policy may have turned to an action that the data lacks, which voids intervals.
            strays = measured and self._blueprint.off_policy
            strays = strays and bool((refinement.evidence(batch.next_obs)[0] < FEW).any())
            if strays or not refinement.add(batch):
                return None
        then, now = refinement.evidence(rows)
        covered = measured & (now >= enough)
        if (covered & (now > _OLDEST_NEARBY * then)).any():
            return None
        return Shift(values_of(rows, refinement.theta.__getitem__), covered)
