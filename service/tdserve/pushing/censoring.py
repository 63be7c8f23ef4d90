"""Doubts where the rows that were kept make an end seem more or less likely than it is."""

from collections.abc import Iterator

import numpy as np

from tdserve.arrays import Labels
from tdserve.formats.names import listed
from tdserve.pushing.endings import BARE, ENDED, FOLLOWED, LAST, TERMINATED, TRUNCATED, WAITS, has
from tdserve.pushing.log import Log
from tdserve.wording import counted

_ENOUGH = 20
"""Rows, for a pattern in them not to be chance."""
_LATEST_SHARES = np.geomspace(2**-30, 1 / 4, 57)
"""Of the log's span of time, the final stretches in which a crowd of ends is looked for."""


def doubt_chance_of_ending(log: Log) -> Iterator[str]:
    for doubt in _likely_ends, _unlikely_ends, _crowded_ends:
        yield from doubt(log)


def _likely_ends(log: Log) -> Iterator[str]:
    """Steps were lost that would have been kept if they had terminated.

    The chance of an end is then too high by their share of the rows.
    """
    marks, skipped = log.settled, log.reader.skipped.going_on
    ended = has(marks, TERMINATED)
    if log.rules.terminal_states and not log.plan.pairs_rows:
        ended |= has(marks, LAST)
    unknown = log.left_out - log.at_limit
    cut_off = 0 if log.left_out else _cut_off(log)
    lost, ends = unknown + skipped + cut_off, int(ended.sum())
    share = lost / (len(log) + skipped)
    # A step that happens to match the next row is kept too.
    if lost < _ENOUGH or not (_is_telling(share, ends) if ends else 10 * log.breaks > len(log)):
        return
    if cut_off:
        lack, remedy = "next observation", "Log it for each step, and name it with --next-obs"
    elif skipped > unknown:
        lack, remedy = "next action or observation", "Fill the gaps with --sql"
    else:
        lack, remedy = "next action", "Give it with --next-action"
        if log.reader.skipped.rows:
            remedy += ", or fill the gaps of the skipped rows with --sql"
        elif log.breaks:
            remedy += ", or the rows' order with --episode and --time"
    effect = "The values lean towards where the others led"
    if ends:
        effect = (
            "Those that terminated were kept, so an end that comes by chance seems about "
            f"{lost / max(len(log) + skipped - lost, 1):.0%} more likely than it is, and values "
            "may be off by as much"
        )
    yield f"{share:.0%} of the rows were left out for want of a {lack}. {effect}. {remedy}."


def _unlikely_ends(log: Log) -> Iterator[str]:
    """Near the file's end, steps were kept that would have been lost if they had timed out."""
    options, marks = log.source.options, log.settled
    if not (log.rules.timeout and log.plan.pairs_rows) or options.append or options.skip_recent:
        return
    recent, ended = log.recent(), has(marks, TERMINATED)
    steps = ~has(marks, TRUNCATED | WAITS) | ended
    kept, ends = int((steps & recent).sum()), int((ended & ~recent).sum())
    timed_out = (ended & ~recent & ~has(log.marks, TERMINATED | LAST)).sum()
    share = kept / max(steps.sum(), 1) * (timed_out / ends if ends else not ended.any())
    if has(marks, WAITS).sum() >= _ENOUGH and _is_telling(share, ends):
        yield (
            f"The last timeout of {listed(log.plan.chosen['time'])} holds {counted(kept, 'step')}, "
            "and shows who went on but not yet who left. So an end seems about "
            f"{share:.0%} less likely than it is, and values may be off by as much. Leave them "
            "out with --skip-recent or, if no episode went on after the file, give --episode-end "
            "terminated."
        )


def _crowded_ends(log: Log) -> Iterator[str]:
    """The log just stops, and all who were still there were taken to leave with it."""
    plan = log.plan
    is_assumed = log.closing().trailing and not (plan.episode_end or plan.is_marked)
    if not (log.times and is_assumed) or log.source.options.append:
        return
    ended = has(log.settled, TERMINATED) & ~has(log.settled, FOLLOWED)
    ages = (log.span.latest - log.span.least) * _LATEST_SHARES
    rows, ends = log.within(ages, np.ones(len(log), np.bool_)), log.within(ages, ended)
    total = int(ended.sum())
    if rows[-1] < _ENOUGH or total - ends[-1] < _ENOUGH:
        return
    usual = (total - ends[-1]) / (len(log) - rows[-1])
    # Where episodes are let finish, the very last rows end no more often than others.
    tip, excess = np.argmax(rows >= _ENOUGH), ends - usual * rows
    is_abrupt = 2 * ends[tip] > (1 + usual) * rows[tip]
    stands_out = (excess > 4 * np.sqrt(usual * (1 - usual) * rows)).any()
    if is_abrupt and stands_out and _is_telling(share := excess.max() / total, total):
        yield (
            f"About {share:.0%} of the episodes seem to end only because {log.times.name!r} stops. "
            "They were taken as terminated, so the values fall short. Say what silence ends one "
            "with --episode-timeout and --skip-recent, or confirm with --episode-end terminated."
        )


def _is_telling(share: float, ends: int) -> bool:
    """Whether a bias in the chance of an end is large, or stands out of the ends' own noise."""
    return share > 0.1 or (share >= 0.01 and share**2 * ends >= 0.25)


def _cut_off(log: Log) -> int:
    """The truncated rows that pairing loses, if states are seen both to terminate and to go on."""
    sample, obs = log.sample, log.sample.part.batch.obs
    if not (log.plan.pairs_rows and isinstance(obs, Labels)) or has(log.settled, BARE).any():
        return 0
    ends = obs.codes[has(sample.marks, TERMINATED)]
    by_chance = 2 * np.isin(ends, obs.codes[sample.paired.earlier]).sum() > len(ends)
    # Rows that never pay may be there only for their observation.
    are_steps = sample.part.batch.reward[(sample.marks & ENDED) == TRUNCATED].any()
    return int(np.count_nonzero((log.settled & ENDED) == TRUNCATED) * (by_chance and are_steps))
