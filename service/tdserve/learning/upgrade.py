"""A learner's saved state of an earlier format, in today's."""

import numpy as np

from tdserve.learning.statistics import Kept
from tdserve.learning.statistics.level import Level
from tdserve.learning.statistics.reference_blocks import REFERENCE
from tdserve.state import State, nest, take


def from_format_1(state: State) -> State:
    """The state is still untrusted afterwards."""
    if "statistics.open" not in state:
        return state | nest("level", Level.fresh_state())
    reference = take(state, "statistics.open", np.float64, [3, None])[REFERENCE]
    kept = np.array([int(Kept.INTERVALS), False])
    return state | nest("statistics", {"kept": kept, "reference": reference})
