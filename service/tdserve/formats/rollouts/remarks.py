"""What to say of a reading of the axes, and where to doubt it."""

from collections.abc import Iterator, Mapping

import numpy as np

from tdserve.formats.files import Cast
from tdserve.formats.names import listed
from tdserve.formats.rollouts.axes import ENDS, Axes, flags, named
from tdserve.formats.rollouts.stored import Stored
from tdserve.formats.table import TABLE_BYTES


def notes(axes: Axes, shifted: list[str], id_name: str) -> Iterator[str]:
    if len(axes.steps) == 2:
        order = ("time, environment", "environment, time")[axes.time]
        yield f"Read the shape {axes.steps} as ({order}), with the environment as {id_name!r}."
    if shifted:
        each = "" if axes.ends is None else " in each episode"
        yield (
            f"{listed(shifted)} has one more row than {listed([axes.pace])}{each}, so each row's "
            "next observation is the one after it."
        )


def doubts(cast: Cast, arrays: Mapping[str, Stored], axes: Axes) -> Iterator[str]:
    if _flags_starts(cast, arrays, axes):
        flag = listed(named(cast, arrays, "terminated"))
        yield (
            f"The observations jump just before {flag} is set, so it seems to mark first rows. If "
            "so, name it with --first."
        )
    if axes.ends is not None or (len(axes.steps) == 1 and not axes.longer):
        return
    ends = flags(cast, arrays, axes.steps, *ENDS)
    has_next = axes.longer or any(named(cast, arrays, "next_obs"))
    # Episodes that lie along the second axis have a flag in each row, and none at their start.
    if not has_next and (len(ends) < ends.shape[1] or (ends.any(1).all() and not ends[:, 0].any())):
        yield (
            f"The first axis of {listed([axes.pace])}, of {len(ends):,}, was taken for time. If it "
            "counts episodes or environments, save the arrays with `.swapaxes(0, 1)`."
        )
    cut = np.moveaxis(flags(cast, arrays, axes.steps, "truncated"), axes.time, 0)[:-1]
    if axes.longer and cut.any():
        yield (
            f"{int(cut.sum()):,} truncated rows take the row after them as their next observation. "
            "If that is the start of another episode, save the true ones as 'next_obs'."
        )
    paid = np.moveaxis(flags(cast, arrays, axes.steps, "reward"), axes.time, 0)
    if len(axes.steps) == 2 and paid[:1].any():  # So a true first step has a reward.
        paid = paid[1:]
        after_end = np.moveaxis(ends, axes.time, 0)[:-1]
        others = paid[~after_end]
        if after_end.sum() >= 3 and not paid[after_end].any() and others.sum() > 0.95 * len(others):
            yield (
                "Only the rows after an episode's end have no reward. If they are padding, or "
                "Gymnasium's resets, they are no transitions: leave them out with --sql."
            )


def _flags_starts(cast: Cast, arrays: Mapping[str, Stored], axes: Axes) -> bool:
    """Many PPO loops store `dones` before the step, beside the observation after the reset."""
    obs = arrays.get(next(named(cast, arrays, "obs"), ""))
    if not obs or obs.dtype.kind not in "iuf" or obs.shape[: len(axes.steps)] != axes.steps:
        return False
    if 0 in obs.shape or any(named(cast, arrays, "next_obs")):
        return False
    count = min(axes.steps[0], 4 * TABLE_BYTES // obs.row_bytes() + 1)
    ends = flags(cast, arrays, axes.steps, "terminated")[:count]
    if ends[1:-1].sum() < 5:
        return False
    values, inner = obs.reader()(count).reshape(*ends.shape, -1).astype(np.float64), ends[1:-1]
    if obs.dtype.kind != "f":  # Labels have no distances, but episodes may all start alike.
        is_start = (values == values[0]).all(axis=-1)
        return bool(is_start[ends].all() and is_start[2:][inner].mean() < 0.8)
    with np.errstate(all="ignore"):
        jumps = np.abs(np.diff(values, axis=0)).sum(axis=-1)
        return bool(np.median(jumps[:-1][inner]) > 2 * np.median(jumps[1:][inner]))
