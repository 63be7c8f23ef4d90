"""A learner's saved state of an earlier format, in today's."""

import numpy as np

from tdserve.learning.diagnostics.census import Census
from tdserve.learning.diagnostics.history import MEAN_VALUE
from tdserve.learning.diagnostics.spikes import Spikes
from tdserve.learning.statistics import Kept
from tdserve.learning.statistics.level import Level
from tdserve.learning.statistics.reference_blocks import REFERENCE
from tdserve.state import State, nest, take


def from_format_1(state: State) -> State:
    """The state is still untrusted afterwards."""
    history = take(state, "history", np.float64, [None, MEAN_VALUE], allow_nan=True)
    state = state | {"history": np.pad(history, [(0, 0), (0, 1)], constant_values=np.nan)}
    state |= nest("census", Census.fresh_state()) | nest("spikes", Spikes.fresh_state())
    if "statistics.open" not in state:
        return state | nest("level", Level.fresh_state())
    reference = take(state, "statistics.open", np.float64, [3, None])[REFERENCE]
    kept = np.array([int(Kept.INTERVALS), False])
    return state | nest("statistics", {"kept": kept, "reference": reference})
