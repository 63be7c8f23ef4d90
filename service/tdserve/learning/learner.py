"""One session's mathematics: an estimator, and all that watches over it."""

from collections.abc import Callable
from functools import partial

import numpy as np

from tdserve.arrays import Floats, Ints, Rows
from tdserve.errors import Diverged, LimitExceeded
from tdserve.learning.algorithms import ALGORITHMS
from tdserve.learning.algorithms.estimator import Context
from tdserve.learning.diagnostics.analysis import Analysis
from tdserve.learning.diagnostics.history import History, HistoryPoint, as_point, spacing
from tdserve.learning.diagnostics.monitor import Monitor
from tdserve.learning.settings import AlgorithmSettings
from tdserve.learning.statistics import Statistics
from tdserve.learning.statistics.fit import Fit
from tdserve.learning.transitions import Transitions, values_of
from tdserve.limits import Limits, in_units
from tdserve.state import State, nest, unnest

_PIECE = 2**15
"""Numbers of a dense column taken at once: few enough to stay in cache from kernel to kernel."""
_CHEAP_NORM = 2**13
"""Up to this many features, ‖θ‖ is worth measuring at every point of the history."""


class Learner:
    """Not thread-safe. After `update` raises, its state is meaningless: throw it away."""

    def __init__(
        self,
        settings: AlgorithmSettings,
        *,
        size: int,
        sparse: bool,
        limits: Limits,
    ) -> None:
        self._settings, self._sparse, self._limits = settings, sparse, limits
        self._kind = ALGORITHMS[settings.algorithm]
        self._check_memory(size)
        self._size = size
        self._piece = _PIECE if sparse else max(_PIECE // max(size, 1), 32)
        self._initial = np.array(settings.initial_theta or [], np.float64)
        self._monitor = Monitor(size, sparse)
        self._statistics = (
            Statistics(size, self._initial, self._monitor) if settings.statistics else None
        )
        context = Context(sparse, self._initial, self._monitor, self._statistics, limits)
        self._estimator = self._kind(settings, context, size)
        self._history = History()
        self._analysis: Analysis | None = None

    def _check_memory(self, size: int) -> None:
        needed = self._feature_bytes(size)
        needed += Statistics.bytes_for(size) if self._settings.statistics else 0
        if needed > self._limits.max_session_bytes:
            raise LimitExceeded(
                f"With {size:,} features this session needs {in_units(needed)}, and the limit is "
                f"{in_units(self._limits.max_session_bytes)}. Use fewer features, set statistics "
                "to false, or raise TDSERVE_MAX_SESSION_BYTES."
            )

    def _feature_bytes(self, count: int) -> int:
        return 8 * count * (self._kind.fields + 1)

    def grow(self, size: int) -> None:
        """Make room for a table's new states, before the batch that names them."""
        if size > self._size:
            self._check_memory(size)
            self._size, self._analysis = size, None
            for part in self._monitor, self._statistics, self._estimator:
                if part is not None:
                    part.grow(size)

    def update(self, batch: Transitions) -> None:
        """Learn from a batch, in pieces that end wherever something falls due.

        Blocks, epochs and points of the history all fall at fixed counts of transitions, so the
        result does not depend on how the stream was cut into batches.
        """
        self._analysis = None
        batch, statistics, estimator = batch.frozen(), self._statistics, self._estimator
        start, total = 0, len(batch.reward)
        while start < total:
            gap = spacing(self.transitions)
            to_point, to_epoch = gap - self.transitions % gap, estimator.room
            to_block = statistics.room if statistics else total + 1
            count = min(total - start, self._piece, to_point, to_epoch, to_block)
            piece, errors = batch.part(start, start + count), np.empty(count)
            if statistics:
                statistics.update(piece, errors)
            estimator.update(piece, errors)
            if (row := self._monitor.update(piece, errors)) is not None:
                raise _diverged(start + row)
            start += count
            if count == to_epoch and not estimator.settle():
                raise _diverged(start - 1)
            fit = statistics.settle() if statistics and count == to_block else None
            if count == to_point:
                self._history.append(self._point(fit))
        if statistics:
            statistics.forget_fit()

    def _point(self, fit: Fit | None) -> list[float]:
        """A row of the history. It holds only what is cheap to know."""
        extent, theta = self._monitor.extent, None
        cheap = extent <= max(_CHEAP_NORM, spacing(self.transitions))
        if fit or (cheap and not self.solves_on_read):
            theta = self._estimator.estimate(slice(extent))
        with np.errstate(all="ignore"):
            row = [
                self.transitions,
                self._monitor.observed().error_rms,
                None if theta is None else float(np.sqrt(theta @ theta)),
                self._estimator.step_size,
                fit.distance(theta) if fit and theta is not None else None,
                fit.sampling_error() if fit else None,
            ]
        return [x if x is not None and x < np.inf else np.nan for x in row]

    @property
    def transitions(self) -> int:
        return self._monitor.transitions

    @property
    def solves_on_read(self) -> bool:
        """If so, take θ and values from `analysis()`, which need not hold up learning."""
        return self._kind.solves_on_read

    @property
    def nbytes(self) -> int:
        held = self._feature_bytes(self._size) + self._initial.nbytes + self._history.rows.nbytes
        held += self._statistics.nbytes if self._statistics else 0
        return held + self._estimator.buffered_bytes

    @property
    def saved_bytes(self) -> int:
        """About what `state()` would weigh."""
        touched = max(self._monitor.touched, min(len(self._initial), self._size))
        saved = self._feature_bytes(touched) + 16 * touched + self._history.rows.nbytes
        saved += self._statistics.saved_bytes if self._statistics else 0
        return saved + self._estimator.buffered_bytes + 128

    def theta(self) -> Floats:
        return self._estimator.estimate(slice(self._size))

    def iterate(self) -> Floats:
        return self._estimator.iterate(slice(self._size))

    def values(self, rows: Rows) -> Floats:
        return values_of(rows, self._estimator.estimate)

    def visits(self) -> Ints:
        """For each sparse feature, the transitions in whose `obs` it was not zero."""
        return self._monitor.visits[: self._size].copy()

    def history(self) -> list[HistoryPoint]:
        """The recorded points, and the present."""
        rows = self._history.rows.tolist()
        if self.transitions % spacing(self.transitions):
            rows.append(self._point(None))
        return list(map(as_point, rows))

    def analysis(self) -> Analysis:
        if self._analysis is None:
            # A large session has no statistics, and copying its θ for each read would cost O(d).
            fit, theta = None, partial(self._estimator.estimate, slice(self._size))
            frozen: Callable[[], Floats] = theta
            if self._statistics:
                fit, start = self._statistics.fit(), self._statistics.start(self._size)
                frozen = partial(fit.theta, start) if self.solves_on_read else theta().copy
            self._analysis = Analysis(
                self._settings,
                self._sparse,
                self._monitor.observed(),
                self._history.rows,
                self._estimator.step_size,
                self._estimator.epoch,
                fit,
                frozen,
            )
        return self._analysis

    def state(self) -> State:
        state = self._monitor.state() | self._history.state()
        if self._statistics:
            state |= nest("statistics", self._statistics.state())
        return state | nest("estimator", self._estimator.state())

    def load(self, state: State) -> None:
        """Adopt an untrusted state. This learner must be fresh, and of the size that saved it."""
        self._analysis = None
        self._monitor.load(state, self._size)
        self._history.load(state, self.transitions)
        if self._statistics:
            self._statistics.load(unnest("statistics", state))
        self._estimator.load(unnest("estimator", state))


def _diverged(row: int) -> Diverged:
    return Diverged(
        "The estimate or its statistics would overflow, so none of the batch was applied. Check "
        "the data for huge numbers. If there are none, the session is diverging: see its "
        "diagnostics, and start one with a smaller step_size, or with none, or with lstd.",
        row=row,
    )
