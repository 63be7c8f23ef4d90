"""Bringing an analysis up to date for a few observations, or finding that it takes a solve."""

import threading
from collections import deque
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from tdserve.arrays import Rows
from tdserve.learning.diagnostics.analysis import Analysis, Shift
from tdserve.learning.diagnostics.footing import NO_WIDTH, flat
from tdserve.learning.diagnostics.support import FEW
from tdserve.learning.parts import once
from tdserve.learning.statistics.refining import Refinement, refinement_of
from tdserve.learning.transitions import Transitions, values_of

_MORE_NEARBY = 1 + 1 / 2
"""The data like an observation may grow by this factor before its spread is measured again."""
_MORE_NOISE = 1 / 4
"""And the sum of squared TD errors by this share."""


class Request(NamedTuple):
    batch: Transitions | None
    """What has been written since the last request."""
    size: int
    rows: Rows
    enough: float
    """The evidence that an interval needs."""


class Refiner:
    """It serves requests from any thread in the order of their coming, each at its own version."""

    def __init__(self, analysis: Analysis) -> None:
        assert analysis.fit
        self._analysis, self._fit = analysis, analysis.fit
        self._refinement: Refinement | None = None
        self._lock, self._jobs = threading.Lock(), deque[Callable[[], Shift | None]]()
        self._noise = 0.0
        self._ventured = False
        """Whether a new row has led to a place of which little is known."""
        self.failed = False

    @property
    def nbytes(self) -> int:
        return self._refinement.nbytes if self._refinement else 0

    def enqueue(self, request: Request) -> Callable[[], Shift | None]:
        """The result is None where it takes a solve, and so are all later ones."""
        self._jobs.append(job := once(partial(self._serve, request)))

        def result() -> Shift | None:
            with self._lock:
                while self._jobs:
                    self._jobs.popleft()()
            return job()

        return result

    def _serve(self, request: Request) -> Shift | None:
        shift = None
        try:
            if not self.failed:
                shift = self._shift(*request)
        finally:  # An error, too, may leave rows half added.
            self.failed = shift is None
        return shift

    def _shift(
        self, batch: Transitions | None, size: int, rows: Rows, enough: float
    ) -> Shift | None:
        self._refinement = self._refinement or refinement_of(self._fit, self._analysis.blueprint)
        if not (refinement := self._refinement):
            return None
        refinement.grow(size)
        measured = self._fit.sampling_error() is not None
        if batch is not None:
            if measured and self._voids_spread(refinement, batch, enough):
                return None
            if not refinement.add(batch):
                return None
        then, now = refinement.evidence(rows)
        shift = Shift(values_of(rows, refinement.theta.__getitem__), measured & (now >= enough))
        if (shift.covered & (now > _MORE_NEARBY * then)).any():
            return None
        if self._ventured:  # An interval of no width may have lost its footing.
            lower, upper = self._analysis.intervals(rows, shift.centres, 0.95, shift)
            if flat(self._fit, shift.centres, (upper - lower) / 2).any():
                return None
        return shift

    def _voids_spread(self, refinement: Refinement, batch: Transitions, enough: float) -> bool:
        """Whether these rows are so unlike the fit's that its intervals may not hold."""
        fit, blueprint = self._fit, self._analysis.blueprint
        here, ahead = (
            values_of(rows, refinement.theta.__getitem__) for rows in (batch.obs, batch.next_obs)
        )
        errors = batch.weight * batch.ratio * (batch.reward + batch.discount * ahead - here)
        self._noise += float(errors @ errors)
        # Each independent feature takes up about one row's noise.
        spread = max(fit.sampling_error() or 0, NO_WIDTH) * fit.norm
        if not self._noise <= _MORE_NOISE * fit.mass * spread**2 / max(fit.independent, 1):
            return True
        if not (blueprint.sparse or blueprint.off_policy):
            return False
        known = refinement.evidence(batch.next_obs)[0]
        self._ventured |= bool((known < enough).any())
        # The policy may have turned to an action that the data lacks.
        return blueprint.off_policy and bool((known < FEW).any())
