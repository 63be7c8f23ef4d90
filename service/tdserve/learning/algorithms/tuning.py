"""When and how TD brings its gains up to date. The rule itself is in `gains`."""

from typing import NamedTuple

from tdserve.arrays import Floats, Rows
from tdserve.kernels.compiled import entry, inlined, uniform, width
from tdserve.learning.algorithms import gains
from tdserve.learning.algorithms.weights import (
    BORN,
    ENERGY,
    GAIN,
    LAG,
    PEAK,
    START,
    THETA,
    VISITS,
    Evaluation,
)
from tdserve.learning.transitions import Transitions
from tdserve.state import Fields

TOTALS = Fields()
ENDINGS = TOTALS.add("the sum of 1 − β", low=0)
TUNED_ROWS = TOTALS.add("the count of tuned rows", low=0)
TUNED_ENTRIES = TOTALS.add("the count of their active features", low=0)
STEP = TOTALS.add("the latest relative step", low=0)


class Rule(NamedTuple):
    schedule: tuple[float, float, float]
    tuned: bool
    """Ignore the schedule, and step each feature by its gain."""
    decay: float
    recent: bool
    """Iterate t has the weight t. Otherwise all have the weight 1."""
    trace_decay: float


class Moment(NamedTuple):
    """What came before a row."""

    transitions: int
    mass: float
    """Those transitions by their weights, where the latest counts 1."""
    iterates: float
    """The total weight of their iterates."""


@inlined
def retune(
    batch: Transitions,
    i: int,
    now: Moment,
    row: Evaluation,
    rule: Rule,
    cells: Floats,
    totals: Floats,
) -> bool:
    """Whether row i has changed any gains.

    Gains change slowly and are dear. So they are tuned on a sample of the rows, about one entry's
    worth for each row, and on any row that they plainly do not fit.
    """
    totals[ENDINGS] += 1 - batch.discount[i]
    if not rule.tuned:
        return False
    n = now.transitions
    gap = max(min(totals[TUNED_ENTRIES] / max(totals[TUNED_ROWS], 1.0), n / 32), 1.0)
    sampled = uniform(0, 0, n) * gap < 1
    if not (sampled or max(row.effective_step, row.next_effective_step) > 2):
        return False
    _tune(batch, i, now, gap if sampled else 1.0, rule, cells, totals)
    return True


@inlined
def _tune(
    batch: Transitions,
    i: int,
    now: Moment,
    stands_for: float,
    rule: Rule,
    cells: Floats,
    totals: Floats,
) -> None:
    """Count row i as `stands_for` rows, and bring the gains of its features up to date."""
    n = now.transitions
    remembered = now.mass / n if n else 1.0
    if batch.discount[i] != 0:
        _raise_peaks(batch.next_obs, i, cells)
    count = _raise_peaks(batch.obs, i, cells)
    totals[TUNED_ROWS] += stands_for * (count > 0)
    totals[TUNED_ENTRIES] += stands_for * count
    active = max(totals[TUNED_ENTRIES], 1.0) / max(totals[TUNED_ROWS], 1.0)
    search_time = gains.search_time((n + 1) / (totals[ENDINGS] + 1), rule.trace_decay, active)
    visits = -1.0
    for k in range(width(batch.obs, i)):
        j, x = entry(batch.obs, i, k)
        if x == 0:
            continue
        if cells[VISITS, j] != visits:  # Dense features share one count, and so one power.
            visits = cells[VISITS, j]
            totals[STEP] = gains.relative_step(visits * remembered, search_time, rule.decay)
        if visits == 0:
            cells[BORN, j] = now.iterates
        cells[VISITS, j] += stands_for
        cells[ENERGY, j] += stands_for * x * x
        cells[GAIN, j] = gains.gain(
            totals[STEP], cells[VISITS, j], cells[ENERGY, j], cells[PEAK, j], active
        )


@inlined
def _raise_peaks(rows: Rows, i: int, cells: Floats) -> int:
    """Note each feature's largest size so far. Returns how many of the row's are not zero."""
    active = 0
    for k in range(width(rows, i)):
        j, x = entry(rows, i, k)
        active += x != 0
        if abs(x) > cells[PEAK, j]:
            # The lag is linear in what was learnt, so this rescales the mean as well.
            kept = gains.kept_share(cells[PEAK, j], abs(x))
            cells[THETA, j] = cells[START, j] + kept * (cells[THETA, j] - cells[START, j])
            cells[LAG, j] *= kept
            cells[PEAK, j] = abs(x)
    return active
