"""CTD without statistics, at O(1) a feature: self-tuned TD's gains, and a mean of the centres."""

import numpy as np

from tdserve.arrays import Floats, Rows
from tdserve.kernels.compiled import entry, inlined, kernel, width
from tdserve.learning.algorithms import gains
from tdserve.learning.algorithms.ctd import epoch
from tdserve.learning.algorithms.ctd.centre import ENERGY, MEAN, PEAK, START, THETA, VISITS
from tdserve.learning.parts import Progress
from tdserve.learning.transitions import Transitions


@inlined
def _note_peaks(rows: Rows, i: int, peaks: Floats) -> None:
    for k in range(width(rows, i)):
        j, x = entry(rows, i, k)
        peaks[j] = max(peaks[j], abs(x))


@kernel
def _count(batch: Transitions, visits: Floats, energy: Floats, peaks: Floats) -> None:
    for i in range(len(batch.reward)):
        _note_peaks(batch.obs, i, peaks)
        _note_peaks(batch.next_obs, i, peaks)
        for k in range(width(batch.obs, i)):
            j, x = entry(batch.obs, i, k)
            visits[j] += x != 0
            energy[j] += x * x


def count(batch: Transitions, cells: Floats) -> Floats:
    """Add an epoch to its features' counts. Returns the cells as they were."""
    before = cells.copy()
    _count(batch.frozen(), cells[VISITS], cells[ENERGY], cells[PEAK])
    return before


@kernel
def _tune(
    before: tuple[Floats, ...], now: tuple[Floats, ...], horizon: float, active: float, out: Floats
) -> None:
    """Write to `out` the share that each weight keeps, and its gain."""
    (old_visits, old_peaks), (visits, energy, peaks) = before, now
    search_time = gains.search_time(horizon, 0.0, active)
    for j in range(len(visits)):
        out[0, j] = gains.kept_share(old_peaks[j], peaks[j])
        if visits[j] > 0:
            step = gains.relative_step(old_visits[j], search_time, gains.AVERAGED_DECAY)
            out[1, j] = gains.gain(step, visits[j], energy[j], peaks[j], active)


def next_centre(
    batch: Transitions, before: Floats, cells: Floats, progress: Progress, key: epoch.Key
) -> Floats:
    active = max(float(np.sum(cells[VISITS] - before[VISITS])) / len(batch.reward), 1.0)
    now = cells[VISITS], cells[ENERGY], cells[PEAK]
    kept, gain = result = np.zeros((2, cells.shape[1]))
    remembered = before[VISITS] * (progress.mass / progress.transitions)
    _tune((remembered, before[PEAK]), now, progress.horizon, active, result)
    start, scale = cells[START], np.sqrt(gain)
    theta: Floats = start + kept * (cells[THETA] - start)
    cells[MEAN] = start + kept * (cells[MEAN] - start)
    drift = scale * epoch.mean_update(batch, theta)
    return theta + scale * epoch.travel(epoch.scaled(batch, scale), drift, key, largest_step=1.0)


def average(before: Floats, cells: Floats, progress: Progress) -> None:
    """Take the new centre into the mean, where a feature's k-th visit weighs about k.

    With a half-life, the mean reaches no further back than the visits that are remembered.
    """
    visits = np.maximum(cells[VISITS], 1)
    share = 1 - (before[VISITS] / visits) ** 2
    if progress.mass < progress.transitions:
        new = (1 - before[VISITS] / visits) * progress.transitions / progress.mass
        share = np.maximum(share, -np.expm1(-new))
    cells[MEAN] = np.where(cells[VISITS] > 0, cells[MEAN] * (1 - share) + cells[THETA] * share, 0)
