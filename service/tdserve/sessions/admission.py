"""What is checked as an event arrives, because it is learnt only later.

Found then, a fault would refuse some innocent batch, and every one after it.
"""

from dataclasses import replace

import numpy as np

from tdserve.arrays import Events, Floats, Labels, Observations, Records, Sparse
from tdserve.episodes import EpisodeRules, Steps
from tdserve.errors import Diverged, InvalidSnapshot, TableFull
from tdserve.features import Features, Labelled
from tdserve.formats.table import row_of_entry
from tdserve.formats.times import YEAR_5000
from tdserve.sessions.config import Config

_LARGEST = 1e140
"""Well short of what the learner refuses, since a step's error is made of several such numbers."""


def admit(events: Events, features: Features, rules: EpisodeRules) -> None:
    """Where it refuses a batch, nothing has changed."""
    _refuse_huge(events)
    if isinstance(features, Labelled):
        # A truncated row is a state only if a step leads to it, which is then learnt at once.
        passing = None if events.truncated is None else events.truncated & ~events.terminated
        features.reserve(events.obs, passing, rules.terminal(events.obs))


def with_doubts(events: Events, config: Config) -> Events:
    """JavaScript, and pandas' JSON, count milliseconds, and a duration takes them for seconds."""
    in_seconds = isinstance(config.period, str) or isinstance(config.episode_timeout, str)
    if not in_seconds or events.time is None or events.time.max(initial=0) < YEAR_5000:
        return events
    note = (
        "Times were read as seconds, which puts them past the year 5000. If they are in a smaller "
        "unit, send seconds, or give period and episode_timeout as numbers in that unit."
    )
    return replace(events, notes=(*events.notes, note))


def readmit(waiting: Steps, features: Features) -> None:
    """The same for the events in a saved state."""
    try:
        _refuse_huge(waiting)
        if isinstance(features, Labelled):
            features.reserve(waiting.obs)
    except (Diverged, TableFull):
        raise InvalidSnapshot(
            "The saved state is inconsistent: a waiting event could never be learnt."
        ) from None


def _refuse_huge(batch: Events | Steps) -> None:
    for name, column in (("obs", batch.obs), ("reward", batch.reward), ("time", batch.time)):
        ratio = None if name == "time" else batch.ratio
        if (row := _first_huge(column, ratio)) is not None:
            weighed = "" if ratio is None else ", alone or times its ratio"
            raise Diverged(
                f"The event has a number past {_LARGEST:g}{weighed}, which would overflow the "
                "estimate. Check the data, or scale it down.",
                row=row,
                column=name,
            )


def _first_huge(column: Observations | None, ratio: Floats | None) -> int | None:
    if column is None or isinstance(column, Labels):
        return None
    if isinstance(column, Records):
        column = column.numbers
    values = column.values if isinstance(column, Sparse) else column
    # One pass and no temporary, for all but the rare batch.
    most = 1 if ratio is None else np.fmax.reduce(ratio, initial=1)
    if np.vdot(values, values) <= (_LARGEST / most) ** 2:
        return None
    bound: Floats | float = _LARGEST
    if ratio is not None:
        by_row = _LARGEST / np.fmax(ratio, 1)
        bound = by_row.repeat(np.diff(column.indptr)) if isinstance(column, Sparse) else by_row
    if not (huge := (bound < abs(values).T).T).any():
        return None
    first = int(np.unravel_index(huge.argmax(), huge.shape)[0])
    return row_of_entry(column.indptr, first) if isinstance(column, Sparse) else first
