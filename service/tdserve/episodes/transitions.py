"""The transitions that paired events stand for."""

import numpy as np

from tdserve.arrays import NO_ACTION, Columns, Events, Flags, Floats, Ints, read_only, take_rows
from tdserve.episodes.pairing import Pairs
from tdserve.episodes.rules import EpisodeRules
from tdserve.episodes.steps import Steps
from tdserve.errors import InvalidData
from tdserve.kernels.compiled import kernel


def transitions(
    stored: Steps,
    events: Events,
    pairs: Pairs,
    truncated: Flags | None,
    terminal: Flags | None,
    rules: EpisodeRules,
) -> Columns:
    """The `events`, which the flags describe, have the places after those `stored`."""
    # Number afresh, over the stored steps that are needed and then the events.
    is_stored = pairs.origins < len(stored)
    earlier = stored.take(pairs.origins[is_stored])
    steps, shift = Steps.join([earlier, Steps.of(events)]), len(stored) - len(earlier)
    origins = pairs.origins - shift
    origins[is_stored] = np.arange(len(earlier))
    terminated = pairs.origins == pairs.successors
    successors = np.where(terminated, origins, pairs.successors - shift)

    def on_arrival(flags: Flags) -> Flags:
        return np.concatenate([np.zeros(len(earlier), np.bool_), flags])[successors]

    left = steps.take(origins)
    reward, discount = left.reward, left.discount
    if steps.time is not None and left.time is not None:
        elapsed = steps.time[successors] - left.time
        if (backwards := np.flatnonzero(elapsed < 0)).size:
            first = backwards[0]
            raise _backwards(-elapsed[first], row=int(successors[first]) - len(earlier))
        if rules.period:
            discount = _filled(discount, len(left), rules)
            _compound(discount, read_only(elapsed), float(rules.period))
    if terminal is not None:
        # A terminal state is worth nothing, so its own reward goes to the step that reaches it.
        arrived = on_arrival(terminal)
        final = _filled(discount, len(left), rules) * steps.reward[successors]
        reward, terminated = np.where(arrived, reward + final, reward), terminated | arrived
    next_obs = take_rows(steps.obs, successors)
    cut_short = None if truncated is None else on_arrival(truncated)
    ahead = left.next_action_probs
    if ahead is not None:
        _follow_policy(ahead, terminated, events, successors - len(earlier))
    return Columns(
        left.obs,
        reward,
        next_obs,
        terminated,
        discount,
        cut_short,
        pairs.episodes,
        left.ratio,
        left.action,
        ahead,
    )


def _follow_policy(ahead: Floats, terminated: Flags, events: Events, reached: Ints) -> None:
    """A step that names no next action takes the chances, or the action, of where it leads."""
    assert events.action is not None
    assert events.action_probs is not None
    ahead[terminated] = 0
    steps = np.flatnonzero(~(terminated | ahead.any(axis=1)))
    ahead[steps] = chances = events.action_probs[reached[steps]]
    steps = steps[~chances.any(axis=1)]
    taken = events.action[reached[steps]]
    if (lacking := steps[taken == NO_ACTION]).size:
        raise InvalidData(
            "The step that reaches this truncated event has no next action. Give this event an "
            "'action' or 'action_probs', or the one before it a 'next_action'.",
            row=int(reached[lacking[0]]),
            column="action",
        )
    ahead[steps, taken] = 1


def _filled(discount: Floats | None, rows: int, rules: EpisodeRules) -> Floats:
    """A new array, with the session's discount on each row that has none of its own."""
    if discount is None:
        return np.full(rows, float(rules.discount))
    return np.where(np.isnan(discount), rules.discount, discount)


@kernel
def _compound(discount: Floats, elapsed: Floats, period: float) -> None:
    """NumPy's `power` may round a row by where in its batch it lies."""
    for i in range(len(discount)):
        discount[i] **= elapsed[i] / period


def _backwards(gap: float, row: int) -> InvalidData:
    return InvalidData(
        f"Time runs backwards: this event is earlier, by {gap:g}, than the last one of its "
        "episode. Send each episode's events in order, and end one before its id starts again.",
        row=row,
        column="time",
    )
