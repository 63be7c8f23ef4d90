"""Reads. None of them changes what a session will compute.

Those that solve come in two parts. The first copies what it needs, in the session's queue, and
returns the second, which can then take its time without holding up ingestion.
"""

import math
import re
from collections.abc import Callable
from functools import partial
from typing import Literal

import numpy as np

from tdserve.arrays import Floats, Ints, Labels, Sparse, count_rows
from tdserve.errors import NotATable
from tdserve.features import Table
from tdserve.formats import Body, read_query
from tdserve.learning import Analysis, Learner
from tdserve.sessions.journal import Journal
from tdserve.sessions.replies import (
    History,
    Prediction,
    SessionDiagnostics,
    StateValue,
    Theta,
    ValuePage,
)
from tdserve.sessions.session import Session

Order = Literal["state", "-state", "value", "-value", "visits", "-visits"]

_DIGITS = re.compile(r"[0-9]+")


def theta(journal: Journal, offset: int, limit: int | None) -> Callable[[], Theta]:
    session, _ = journal.current()
    learner, features = session.learner, session.features
    page = slice(offset, limit and offset + limit)
    estimate = _read(session, lambda source: source.theta()[page])
    iterate = learner.iterate()[page] if learner.iterates else None
    labels = features.labels[page] if isinstance(features, Table) else None
    transitions, size = session.transitions, features.size
    return lambda: Theta.model_construct(
        theta=estimate().tolist(),
        iterate=(estimate() if iterate is None else iterate).tolist(),
        transitions=transitions,
        size=size,
        labels=labels,
    )


def history(journal: Journal) -> History:
    return History(points=journal.current()[0].learner.history())


def diagnostics(journal: Journal) -> Callable[[], SessionDiagnostics]:
    session, _ = journal.current()
    analysis = session.analysis()
    if not analysis.fit:  # There is nothing to solve, and nothing is frozen.
        analysis.diagnostics()
    return lambda: SessionDiagnostics(**dict(analysis.diagnostics()), clipped=analysis.clipped)


def predict(
    journal: Journal, body: Body, content_type: str | None, confidence: float
) -> Callable[[], Prediction]:
    session, _ = journal.current()
    query = read_query(body, content_type, session.config.features.shape, journal.limits)
    session.check_expansion(count_rows(query.obs), columns=1)
    rows = session.features.lookup(query.obs)
    read_values = _read(session, lambda source: source.values(rows))
    analysis, transitions = session.analysis(), session.transitions
    confidence = query.confidence or confidence

    def finish() -> Prediction:
        values = read_values()
        columns = np.stack([values, *analysis.intervals(rows, values, confidence)])
        if isinstance(query.obs, Labels) and isinstance(rows, Sparse):
            columns[:, np.diff(rows.indptr) == 0] = np.nan
        estimate, lower, upper = map(_nullable, columns)
        return Prediction.model_construct(
            values=estimate,
            lower=lower,
            upper=upper,
            confidence=confidence,
            transitions=transitions,
        )

    return finish


def values(
    journal: Journal, order: Order, offset: int, limit: int | None, confidence: float
) -> Callable[[], ValuePage]:
    session, _ = journal.current()
    if not isinstance(session.features, Table):
        raise NotATable(
            f"Session {journal.name!r} has no list of states, since its features are not a table. "
            "Use predict to value an observation, or theta for the weights."
        )
    labels, transitions = list(session.features.labels), session.transitions
    read_theta = _read(session, lambda source: source.theta())
    visits, analysis = session.learner.visits(), session.analysis()

    def finish() -> ValuePage:
        estimates = read_theta()
        keys = {"value": estimates, "visits": visits}.get(order.lstrip("-"))
        ranked = _by_label(labels) if keys is None else np.argsort(keys, kind="stable")
        page = ranked[:: -1 if order.startswith("-") else 1][offset:][:limit]
        rows = Sparse(np.arange(len(page) + 1), page.copy(), np.ones(len(page)))
        lower, upper = map(_nullable, analysis.intervals(rows, estimates[page], confidence))
        states = [
            StateValue(state=labels[i], value=estimates[i], lower=low, upper=high, visits=visits[i])
            for i, low, high in zip(page.tolist(), lower, upper, strict=True)
        ]
        end = offset + len(page)
        return ValuePage(
            states=states,
            total=len(labels),
            next=end if end < len(labels) else None,
            confidence=confidence,
            transitions=transitions,
        )

    return finish


def _read(session: Session, read: Callable[[Learner | Analysis], Floats]) -> Callable[[], Floats]:
    """Read the estimate now or, where that takes a solve, later and from a frozen copy."""
    if session.learner.solves_on_read:
        return partial(read, session.analysis())
    result = read(session.learner)
    return lambda: result


def _by_label(labels: list[str]) -> Ints:
    """The order in which people count: `s9` before `s10`."""

    def key(index: int) -> tuple[str, str]:
        label = labels[index]
        return _DIGITS.sub(lambda digits: f"0{len(digits[0]):03}{digits[0]}", label), label

    return np.array(sorted(range(len(labels)), key=key), dtype=np.int64)


def _nullable(numbers: Floats) -> list[float | None]:
    return [number if math.isfinite(number) else None for number in numbers.tolist()]
