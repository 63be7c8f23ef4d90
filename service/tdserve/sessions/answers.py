"""What can be asked of a session. No question changes what the session will compute.

A question is answered in two parts. `ask` copies what it needs, in the session's queue, and returns
the second part, which can then take its time without holding up ingestion. `reads.py` runs them.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any, ClassVar, TypeAlias

import numpy as np

from tdserve.arrays import Floats, Rows, Sparse, count_rows, nbytes, runs
from tdserve.errors import InvalidData, NotATable
from tdserve.features import Labelled, Table
from tdserve.formats import Body, read_query, write_csv, write_json
from tdserve.learning import Depth, Prediction, spread
from tdserve.sessions.journal import Journal
from tdserve.sessions.listing import Order, bytes_to_rank, bytes_to_search, later
from tdserve.sessions.replies import History, SessionDiagnostics, StateValue
from tdserve.sessions.session import Session

Finish: TypeAlias = Callable[[], Iterable[bytes]]

_NUMBER_BYTES = 32  # as a double, and then as text
_NUMBERS_AT_ONCE = 2048
_MOST_REFINED = 1024
"""In observations. For many more, the solve is not what takes the time."""
_REFINING_GAIN = 64
"""About how many times quicker than a solve it is."""


class Question(ABC):
    """Equal questions about one version share an answer."""

    depth: ClassVar[Depth]
    """How much of the solve that all questions share it takes."""

    def shared_bytes(self, session: Session) -> int:
        """About the memory that the rest of that solve takes."""
        return session.learner.bytes_to_reach(self.depth)

    def own_bytes(self, session: Session) -> int:
        """About the memory that it takes beyond that solve, which also stands for its time."""
        return 0

    @abstractmethod
    def ask(self, session: Session) -> Finish:
        """If the rest raises `Outdated`, the question is to be asked again."""


@dataclass(frozen=True)
class Weights(Question):
    depth = Depth.THETA
    offset: int = 0
    limit: int | None = None

    def own_bytes(self, session: Session) -> int:
        label = session.features.nbytes // max(session.features.size, 1)
        size = session.features.size * session.policy.copies
        return len(range(size)[self.offset :][: self.limit]) * (2 * _NUMBER_BYTES + label)

    def ask(self, session: Session) -> Finish:
        learner, features = session.learner, session.features
        transitions, actions, width = session.transitions, session.policy.actions, features.size
        size = width * session.policy.copies
        page = slice(self.offset, self.limit and self.offset + self.limit)
        shown = _readable(session)
        estimate = later(learner, session.analysis, lambda of: shown(of.theta())[page].copy())
        iterate = shown(learner.iterate())[page].copy() if learner.iterates else None

        def label(place: int) -> str:
            action, feature = divmod(place, width)
            return features.labels[feature] + (f"|{actions[action]}" if actions else "")

        def finish() -> Iterator[bytes]:
            theta, labels = estimate(), None
            if features.labels or isinstance(features, Table):
                states = range(size)[page]
                labels = (list(map(label, states[run])) for run in runs(len(states)))
            return write_json(
                theta=_in_runs(theta),
                iterate=_in_runs(theta if iterate is None else iterate),
                transitions=transitions,
                size=size,
                labels=labels,
            )

        return finish


@dataclass(frozen=True)
class Report(Question):
    depth = Depth.REPORT

    def ask(self, session: Session) -> Finish:
        analysis = session.analysis()
        if not analysis.fit:  # There is nothing to solve, and nothing is frozen.
            analysis.diagnostics()

        def finish() -> list[bytes]:
            clipped = analysis.intake.clipped
            report = SessionDiagnostics(**dict(analysis.diagnostics()), clipped=clipped)
            return [report.model_dump_json().encode()]

        return finish


@dataclass(eq=False)
class Predictions(Question):
    weighted: ClassVar[bool] = False
    depth = Depth.INTERVALS
    body: Body
    content_type: str | None
    confidence: float
    _rows: int | None = None
    _tried: bool = False
    """If so, and it is asked again, a refinement has failed it."""

    def _refines(self, session: Session) -> bool:
        few = self._count(session) <= _MOST_REFINED
        return few and not self._tried and session.learner.can_refine

    def _count(self, session: Session) -> int:
        """Until the body has been parsed, guess that a number in it takes 8 bytes."""
        shape = session.config.features.shape
        width = shape.size if shape.kind in ("vector", "record") else 1
        return self._rows or len(self.body) // (8 * width)

    def shared_bytes(self, session: Session) -> int:
        whole = super().shared_bytes(session)
        return whole // _REFINING_GAIN if self._refines(session) else whole

    def own_bytes(self, session: Session) -> int:
        rows = self._count(session)
        expanded = min(session.features.expanded_bytes(rows), session.limits.max_expanded_bytes)
        if session.policy.actions:
            spread_out = session.policy.copies * (expanded + 2 * len(self.body) + 8 * rows)
            expanded += min(spread_out, session.limits.max_expanded_bytes)
        return len(self.body) + expanded + 3 * _NUMBER_BYTES * rows

    def ask(self, session: Session) -> Finish:
        shape, learner = session.config.features.shape, session.learner
        query = read_query(
            self.body,
            self.content_type,
            shape,
            session.limits,
            weighted=self.weighted,
            policy=session.policy,
        )
        self._rows = count_rows(query.obs)
        session.check_expansion(self._rows, columns=1)
        rows = session.features.lookup(query.obs)
        if query.action_probs is not None:
            session.check_expansion(self._rows, 1, beside=session.policy.copies * nbytes(rows))
            rows = spread(rows, query.action_probs)
        predict = (
            learner.refine(rows)
            if self._refines(session)
            else learner.predict(rows, session.intake)
        )
        unknown, transitions = learner.unknown(rows), session.transitions
        confidence = query.confidence or self.confidence
        is_labelled = isinstance(session.features, Labelled)

        def finish() -> Iterator[bytes]:
            self._tried = True
            found = predict()
            values = found.values
            values[unknown] = np.nan
            if is_labelled and isinstance(rows, Sparse):
                values[np.diff(rows.indptr) == 0] = np.nan
            fields = self._fields(found, rows, query.weights, confidence)
            return write_json(**fields, confidence=confidence, transitions=transitions)

        return finish

    @staticmethod
    def _fields(
        found: Prediction, rows: Rows, weights: Floats | None, confidence: float
    ) -> dict[str, Any]:
        values, analysis, shift = found
        lower, upper = analysis.intervals(rows, values, confidence, shift)
        return {"values": _in_runs(values), "lower": _in_runs(lower), "upper": _in_runs(upper)}


class WeightedSum(Predictions):
    weighted = True

    @staticmethod
    def _fields(
        found: Prediction, rows: Rows, weights: Floats | None, confidence: float
    ) -> dict[str, Any]:
        values, analysis, shift = found
        if not len(values):
            raise InvalidData("There is no observation. Give one or more.", column="obs")
        weights = np.full(len(values), 1 / len(values)) if weights is None else weights
        with np.errstate(all="ignore"):
            value = float(weights[weights != 0] @ values[weights != 0])
        bounds = analysis.combined(rows, weights, value, confidence, shift)
        return {"value": value, **bounds._asdict()}


@dataclass(frozen=True)
class States(Question):
    depth = Depth.INTERVALS
    order: Order
    offset: int
    limit: int | None
    confidence: float
    as_csv: bool
    search: str = ""

    def own_bytes(self, session: Session) -> int:
        table = _table_of(session)
        total = table.size * session.policy.copies
        rows = len(range(total)[self.offset :][: self.limit])
        row_bytes = 5 * _NUMBER_BYTES + table.nbytes // max(table.size, 1)
        ranking = bytes_to_rank(table, total, session.listed, self.order)
        return ranking + bytes_to_search(table, self.search) + rows * row_bytes

    def ask(self, session: Session) -> Finish:
        listing, transitions = session.listing(_table_of(session)), session.transitions
        fields = [f for f in StateValue.model_fields if f != "action" or session.policy.actions]

        def finish() -> Iterable[bytes]:
            found = listing.holding(self.search, listing.ranked(self.order))
            states = found[self.offset :][: self.limit]
            rows, end = listing.rows(states, self.confidence), self.offset + len(states)
            if self.as_csv:
                return write_csv(fields, rows)
            return write_json(
                states=([dict(zip(fields, row, strict=True)) for row in run] for run in rows),
                total=len(found),
                next=end if end < len(found) else None,
                confidence=self.confidence,
                transitions=transitions,
            )

        return finish


def history(journal: Journal) -> History:
    return History(points=journal.current()[0].learner.history())


def _readable(session: Session) -> Callable[[Floats], Floats]:
    """What turns the learner's θ into the one that users see, with a block for each action."""
    features, visits, copies = session.features, session.learner.visits, session.policy.copies
    if copies == 1:
        return features.readable(visits)
    counts = visits()
    blocks = [features.readable(counts[a::copies].copy) for a in range(copies)]
    return lambda theta: np.concatenate([shown(theta[a::copies]) for a, shown in enumerate(blocks)])


def _table_of(session: Session) -> Table:
    if not isinstance(session.features, Table):
        raise NotATable(
            "This session has no list of states, since its features are not a table. "
            "Use predict to value an observation, or theta for the weights."
        )
    return session.features


def _in_runs(numbers: Floats) -> Iterator[list[float]]:
    return (numbers[run].tolist() for run in runs(len(numbers), _NUMBERS_AT_ONCE))
