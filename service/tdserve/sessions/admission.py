"""What is checked as an event arrives, because it is learnt only later.

Found then, a fault would refuse some innocent batch, and every one after it.
"""

import numpy as np

from tdserve.arrays import Events, Flags, Floats, Labels, Observations, Sparse
from tdserve.episodes import EpisodeRules, Steps
from tdserve.errors import Diverged, InvalidSnapshot, TableFull
from tdserve.features import Features, Table
from tdserve.formats.table import row_of_entry

_LARGEST = 1e140
"""Well short of what the learner refuses, since a step's error is made of several such numbers."""


def admit(events: Events, features: Features, rules: EpisodeRules) -> None:
    """Where it refuses a batch, nothing has changed."""
    _refuse_huge(events)
    if isinstance(features, Table):
        # A truncated row is a state only if a step leads to it, which is then learnt at once.
        passing = None if events.truncated is None else events.truncated & ~events.terminated
        features.reserve(_without(events.obs, passing, rules.terminal(events.obs)))


def readmit(waiting: Steps, features: Features) -> None:
    """The same for the events in a saved state."""
    try:
        _refuse_huge(waiting)
        if isinstance(features, Table):
            features.reserve(_without(waiting.obs))
    except (Diverged, TableFull):
        raise InvalidSnapshot(
            "The saved state is inconsistent: a waiting event could never be learnt."
        ) from None


def _without(obs: Observations, *dropped: Flags | None) -> Labels:
    assert isinstance(obs, Labels)
    codes = obs.codes
    for rows in dropped:
        codes = codes if rows is None else np.where(rows, -1, codes)
    return Labels(codes, obs.names)


def _refuse_huge(batch: Events | Steps) -> None:
    for name, column in (("obs", batch.obs), ("reward", batch.reward), ("time", batch.time)):
        if column is not None and not isinstance(column, Labels):
            if (row := _first_huge(column)) is None:
                continue
            raise Diverged(
                f"The event has a number past {_LARGEST:g}, which would overflow the estimate. "
                "Check the data, or scale it down.",
                row=row,
                column=name,
            )


def _first_huge(column: Floats | Sparse) -> int | None:
    values = column.values if isinstance(column, Sparse) else column
    # One pass and no temporary, for all but the rare batch.
    if np.vdot(values, values) <= _LARGEST**2 or not (huge := abs(values) > _LARGEST).any():
        return None
    first = int(np.unravel_index(huge.argmax(), huge.shape)[0])
    return row_of_entry(column.indptr, first) if isinstance(column, Sparse) else first
