"""One session's mathematics: an estimator, and all that watches over it."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from tdserve.arrays import Flags, Floats, Ints, Rows, count_rows
from tdserve.errors import Diverged, LimitExceeded
from tdserve.learning.actions import (
    NO_CHOICES,
    Choices,
    interleaved,
    on_policy,
    spread,
    with_actions,
)
from tdserve.learning.algorithms import ALGORITHMS
from tdserve.learning.algorithms.estimator import Context
from tdserve.learning.blueprint import Blueprint
from tdserve.learning.diagnostics.analysis import Analysis, Depth, Live
from tdserve.learning.diagnostics.baseline import FEWEST_FEATURES, Baseline, Prediction
from tdserve.learning.diagnostics.case import UNEVENTFUL, Intake
from tdserve.learning.diagnostics.census import Census
from tdserve.learning.diagnostics.history import History, HistoryPoint
from tdserve.learning.diagnostics.monitor import Monitor
from tdserve.learning.diagnostics.overlap import Overlap
from tdserve.learning.diagnostics.point import point
from tdserve.learning.diagnostics.spikes import Spikes
from tdserve.learning.diagnostics.twins import Twins
from tdserve.learning.forgetting import Forgetting
from tdserve.learning.links import UNLINKED, Links
from tdserve.learning.parts import Overflow, Part
from tdserve.learning.settings import RULES, AlgorithmSettings
from tdserve.learning.statistics import Statistics
from tdserve.learning.statistics.level import Level
from tdserve.learning.traces import Traces
from tdserve.learning.transitions import Transitions, values_of
from tdserve.limits import Limits, in_units
from tdserve.state import State

_DENSE_NUMBERS, _SPARSE_ROWS = 2**16, 2**15
"""Of a column, taken at once: few enough to stay in cache from kernel to kernel."""


class Learner:
    """Not thread-safe. After `update` raises, its state is meaningless: throw it away."""

    def __init__(
        self,
        settings: AlgorithmSettings,
        *,
        size: int,
        sparse: bool,
        limits: Limits,
        capacity: int | None = None,
        active: int | None = None,
        rules: int = RULES,
        labels: Sequence[str] = (),
        late_endings: bool = False,
        first_category: int | None = None,
        actions: Sequence[str] = (),
    ) -> None:
        """`size` is the number of features now, and `labels` is a list of any that they have, which
        only grows. See `Blueprint` for the rest. All are those of an observation, whatever the
        `actions`."""
        copies = len(actions) or 1
        initial = interleaved(np.array(settings.initial_theta or [], np.float64), copies)
        self._blueprint = blueprint = Blueprint(
            copies * (capacity or size),
            sparse,
            active,
            initial,
            limits,
            rules,
            settings.trace_decay,
            settings.half_life,
            late_endings,
            first_category and copies * first_category,
            settings.off_policy,
            actions,
        )
        size *= copies
        self._settings, self._kind = settings, ALGORITHMS[settings.algorithm]
        self._check_memory(size)
        self._size, self._twins = size, Twins(labels)
        self._piece = _SPARSE_ROWS // copies if sparse else max(_DENSE_NUMBERS // max(size, 1), 128)
        self._monitor = monitor = Monitor(size, sparse)
        self._traces = Traces(blueprint, size, monitor) if settings.trace_decay else None
        self._forgetting = Forgetting(settings.half_life, monitor) if settings.half_life else None
        self._statistics = self._level = None
        if settings.statistics:
            essential = not self._kind.iterates
            self._statistics = Statistics(blueprint, size, monitor, essential, self._traces)
        if not settings.statistics or blueprint.sparse_sums:  # Those may have to be dropped.
            self._level = Level(blueprint, size, monitor)
        context = Context(blueprint, monitor, self._statistics, self._level)
        self._estimator = self._kind(settings, context, size)
        self._census, self._spikes = Census(blueprint, size, monitor), Spikes(blueprint, monitor)
        self._overlap = Overlap(blueprint, size, monitor) if blueprint.off_policy else None
        self._history = History(
            monitor, partial(point, monitor, self._census, self._estimator, self._statistics)
        )
        parts = {
            "traces.": self._traces,
            "forgetting.": self._forgetting,
            "statistics.": self._statistics,
            "level.": self._level,
            "estimator.": self._estimator,
            "census.": self._census,
            "spikes.": self._spikes,
            "overlap.": self._overlap,
            "": self._history,
        }
        self._parts: dict[str, Part] = {name: part for name, part in parts.items() if part}
        """By the prefix of their saved arrays. Each may read those before it."""
        optional = self._traces, self._statistics, self._level, self._overlap
        self._optional = [part for part in optional if part]
        self._live = Live(
            monitor,
            self._estimator,
            self._statistics,
            self._level,
            self._census,
            self._spikes,
            self._overlap,
            self._history,
            labels,
            self._twins,
        )
        self._analysis: Analysis | None = None
        self._baseline: Baseline | None = None

    def _check_memory(self, size: int) -> None:
        needed, limit = self._feature_bytes(size), self._blueprint.limits.max_session_bytes
        needed += Statistics.fixed_bytes(self._blueprint, size) if self._settings.statistics else 0
        if needed > limit:
            raise LimitExceeded(
                f"With {size:,} features this session needs {in_units(needed)}, and the limit is "
                f"{in_units(limit)}. Use fewer features, set statistics to false, or raise "
                "TDSERVE_MAX_SESSION_BYTES."
            )

    def _feature_bytes(self, count: int) -> int:
        return 8 * count * (self._kind.fields + 1)

    def grow(self, size: int) -> None:
        """Make room for new states or categories, before the batch that names them."""
        if (size := size * self._blueprint.copies) > self._size:
            self._check_memory(size)
            self._size, self._analysis = size, None
            self._monitor.grow(size)
            for part in self._parts.values():
                part.grow(size)

    def update(
        self, batch: Transitions, links: Links = UNLINKED, choices: Choices = NO_CHOICES
    ) -> None:
        """Learn from a batch, in pieces that end wherever a part's work falls due."""
        self._analysis = None
        batch, links, choices = batch.frozen(), links.frozen(), choices.frozen()
        first, parts = self.transitions, self._parts.values()
        try:
            while (start := self.transitions - first) < len(batch.reward):
                waits = [part.due_in for part in parts]
                stop = start + min(len(batch.reward) - start, self._piece, *waits)
                count = self._take(
                    batch.part(start, stop), links.part(start, stop), choices.part(start, stop)
                )
                for part, wait in zip(parts, waits, strict=True):
                    if wait == count:
                        part.settle()
                if self._forgetting and (factor := self._forgetting.shrinkage):
                    for part in parts:
                        part.rescale(factor)
        except Overflow as overflow:
            raise _diverged(overflow.transition - first) from None
        for part in parts:
            part.rest()

    def _take(self, piece: Transitions, links: Links, choices: Choices) -> int:
        """Returns how many rows it took, which long traces can make fewer than all."""
        if self._blueprint.actions:
            piece, links = with_actions(piece, links, choices)
        loads = piece.ratio
        if self._traces:
            piece, loads = self._traces.extend(piece, links, choices)
        elif self._blueprint.ratios:
            piece = piece._replace(trace=spread(piece.obs, piece.ratio[:, None]))
        if self._forgetting:
            piece = self._forgetting.weigh(piece)
        if self._statistics and self._statistics.sums:
            links = on_policy(links, choices) if self._blueprint.actions else links
            self._statistics.update(
                piece, links.part(0, len(piece.reward)) if self._traces else links
            )
        if self._level:
            self._level.update(piece)
        errors = self._estimator.update(piece)
        self._monitor.update(piece, errors, self._census, self._spikes)
        if self._overlap:
            self._overlap.update(piece, loads, choices.action, errors)
        if self._forgetting:
            self._forgetting.publish()
        if self._baseline and self._baseline.recent:
            self._baseline.note(piece)
        else:
            self._baseline = None
        return len(piece.reward)

    def shed(self, excess: int) -> None:
        """Save this many bytes less, if giving up statistics can do that."""
        if self._statistics:
            self._analysis = self._baseline = None
            self._statistics.shed(self._statistics.saved_bytes - excess)

    @property
    def transitions(self) -> int:
        return self._monitor.transitions

    @property
    def iterates(self) -> bool:
        return self._kind.iterates

    @property
    def solves_on_read(self) -> bool:
        """If so, take θ and values from `analysis()`, which need not hold up learning."""
        return self._estimator.solves_on_read

    @property
    def nbytes(self) -> int:
        held = self._feature_bytes(self._size) + self._blueprint.initial.nbytes
        held += sum(part.nbytes for part in self._optional)
        held += self._census.nbytes + self._spikes.nbytes + self._twins.nbytes
        if self._baseline and self._statistics:
            outlived = self._baseline.analysis is not self._analysis
            held += self._baseline.nbytes + outlived * self._statistics.fit_bytes
        return held + self._history.rows.nbytes + self._estimator.buffered_bytes

    @property
    def saved_bytes(self) -> int:
        """About what `state()` would weigh."""
        touched = max(self._monitor.touched, min(len(self._blueprint.initial), self._size))
        saved = self._feature_bytes(touched) + 16 * touched + self._history.rows.nbytes
        saved += sum(part.saved_bytes for part in self._optional)
        saved += self._census.saved_bytes + self._spikes.saved_bytes
        return saved + self._estimator.buffered_bytes + 128

    def theta(self) -> Floats:
        if self.solves_on_read:
            return self.analysis().theta().copy()
        return self._estimator.estimate(slice(self._size))

    def iterate(self) -> Floats:
        return self._estimator.iterate(slice(self._size)) if self.iterates else self.theta()

    def values(self, rows: Rows) -> Floats:
        if self.solves_on_read:
            return self.analysis().values(rows)
        return values_of(rows, self._estimator.estimate)

    def unknown(self, rows: Rows) -> Flags:
        """Which rows have no value, since they need an action that the data lacks."""
        return self._overlap.unknown(rows) if self._overlap else np.zeros(count_rows(rows), bool)

    def visits(self) -> Ints:
        """For each sparse feature, the transitions in whose `obs` it was not zero."""
        return self._monitor.visits[: self._size].copy()

    def history(self) -> list[HistoryPoint]:
        return self._history.points()

    def analysis(self, intake: Intake = UNEVENTFUL) -> Analysis:
        if traces := self._traces:  # An episode of events is open, or cut, in both places.
            intake = intake._replace(
                open_episodes=max(intake.open_episodes, traces.open),
                cut_episodes=max(intake.cut_episodes, traces.cut),
                interleaving=traces.interleaving,
            )
        if self._analysis is None or self._analysis.intake != intake:
            self._analysis = Analysis(
                self._settings, self._blueprint, self._live, self._size, intake
            )
        return self._analysis

    def predict(self, rows: Rows, intake: Intake = UNEVENTFUL) -> Callable[[], Prediction]:
        """From this version's analysis, which later predictions may then refine."""
        analysis = self.analysis(intake)
        if analysis.fit and len(analysis.fit.energy) >= FEWEST_FEATURES:
            self._baseline = Baseline(analysis, self._size, self._monitor)
        own = None if self.solves_on_read else self.values(rows)
        return lambda: Prediction(analysis.values(rows) if own is None else own, analysis)

    @property
    def can_refine(self) -> bool:
        """Whether `refine` is worth a try. Where this version has been solved, it is not."""
        baseline, statistics = self._baseline, self._statistics
        if not (baseline and statistics and statistics.kept == baseline.analysis.kept):
            return False
        return baseline.ready and not (self._analysis and self._analysis.depth >= Depth.INTERVALS)

    def refine(self, rows: Rows) -> Callable[[], Prediction]:
        """Like `predict`, from an earlier analysis. The rest may raise `Outdated`."""
        assert self._baseline
        return self._baseline.predict(rows, self._estimator, self._size)

    def bytes_to_reach(self, depth: Depth) -> int:
        """About the memory that it would take to work the analysis out so far."""
        reached = self._analysis.depth if self._analysis else Depth.NOTHING
        if not self.solves_on_read:
            reached = max(reached, Depth.THETA)
        return self._statistics.solve_bytes if self._statistics and reached < depth else 0

    def state(self) -> State:
        state = self._monitor.state()
        for prefix, part in self._parts.items():
            state |= {prefix + name: array for name, array in part.state().items()}
        return state

    def load(self, state: State) -> None:
        """Adopt an untrusted state. This learner must be fresh, and of the size that saved it."""
        self._analysis = self._baseline = None
        self._monitor.load(state, self._size)
        for prefix, part in self._parts.items():
            part.load({k.removeprefix(prefix): a for k, a in state.items() if k.startswith(prefix)})


def _diverged(row: int) -> Diverged:
    return Diverged(
        "The estimate or its statistics would overflow, so none of the batch was applied. Check "
        "the data for huge numbers. If there are none, the session is diverging: see its "
        "diagnostics, and start one with a smaller step_size, or with none, or with tdrc or lstd.",
        row=row,
    )
