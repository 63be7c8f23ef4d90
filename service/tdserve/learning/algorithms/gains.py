"""Self-tuned steps at O(1) a feature: the one rule behind `"step_size": "auto"`.

Feature j steps by its gain, FIRST_STEP · (c / (c + kⱼ))^decay / (mⱼ a). Here kⱼ counts the
transitions in which it was not zero, mⱼ is its mean square in those, and a is the mean number of
such features in a row. Steps stay large for about c visits, and c follows the two things that slow
TD down: the horizon, and the number of features that share each error.
"""

from tdserve.kernels.compiled import inlined

FIRST_STEP = 1.0
AVERAGED_DECAY = 0.85
"""An average removes the noise of large steps, so they may shrink slowly."""
PLAIN_DECAY = 1.0

_SMALLEST_SQUARE = 1e-280


@inlined
def search_time(horizon: float, trace_decay: float, active: float) -> float:
    """The rule's c: for about how many visits steps stay large. A trace shortens the horizon."""
    return float(4 * (horizon * (1 - trace_decay) + trace_decay) * active**0.5)


@inlined
def relative_step(visits: float, search_time: float, decay: float) -> float:
    """About what share of its own TD error a step corrects."""
    return float(FIRST_STEP * (search_time / (search_time + visits)) ** decay)


@inlined
def gain(step: float, visits: float, energy: float, peak: float, active: float) -> float:
    """`energy` is the feature's sum of squares over its `visits`. Its `peak` may be yet to come."""
    return step / (max(max(energy, peak * peak) / visits, _SMALLEST_SQUARE) * active)


@inlined
def kept_share(old_peak: float, new_peak: float) -> float:
    """How much a weight keeps of what it has learnt, once its feature is seen larger than ever.

    A feature that has only been tiny, such as a distant radial basis function, has a huge gain and
    so a huge weight. Shrinking what was learnt keeps its largest effect on a value as it was.
    """
    return old_peak / new_peak if old_peak else 1.0
