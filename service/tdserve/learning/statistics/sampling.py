"""Which rows the check against returns takes: all until its allowance is spent, and then bursts.

Whether a row is taken depends only on those before it. A unit of work is about a nanosecond.
"""

from typing import NamedTuple

from tdserve.arrays import Floats, Rows
from tdserve.episodes.roster import Roster
from tdserve.kernels.compiled import inlined, is_dense
from tdserve.learning.blueprint import Blueprint
from tdserve.learning.statistics.grouped import Grouped, GroupSums
from tdserve.state import Fields

TOTALS = Fields()
TAKING = TOTALS.add("whether rows are being taken", 0, 1)
WORK = TOTALS.add("the work spent", 0, 2**62)
FOLLOWED = TOTALS.add("the count of rows followed", 0, 2**53)
LINKED = TOTALS.add("the count of rows that continued another", 0, 2**53)
MOVED = TOTALS.add("the count of those that led elsewhere", 0, 2**53)
BROKEN = TOTALS.add("the count of paths that broke off", 0, 2**53)
TURNS = TOTALS.add("the count of turns that the groups have had", 0, 2**53)
TAKEN = TOTALS.add("the count of rows taken", 0, 2**53)
LATEST = TOTALS.add("the weight of the latest row taken", 0, 2)

ROW_WORK = 200
BREAK_WORK = 2**11
"""Charged where a row fails to follow on, so that little is spent on a shuffled log."""
OVERDRAFT = 2**27
"""This far past the allowance, paths are cut where they would have been followed to their end."""
_FREE_WORK, _FREE_WORK_A_FEATURE, _BURST = 2**24, 2**12, 2**21
_MOST_PATHS = 2**13
_MOST_BYTES = 8 * 2**20


class Allowance(NamedTuple):
    first_row: int
    free_work: float
    work_a_row: float
    sum_bytes: int
    is_record: bool


def allowance_for(blueprint: Blueprint, size: int) -> tuple[Allowance, Roster]:
    """What the check may spend, and a roster for as many paths as it may follow at once."""
    limits, sparse = blueprint.limits, blueprint.sparse
    ample = limits.max_session_bytes // 8
    modest = min(_MOST_BYTES, ample // 2)
    first_row = GroupSums.first_row(size, sparse)
    if blueprint.late_endings:  # No sample would be fair to them, so it tries to take every row.
        return (
            Allowance(first_row, 8.0 * _FREE_WORK, 8.0 * ROW_WORK, ample, blueprint.is_record),
            Roster(limits.max_open_episodes, 2 * ample),
        )
    # A share of what the statistics cost. A table's mean returns are shown, and so are worth more.
    work_a_row = 2.0 + (2 * (blueprint.active or 8) if sparse else size / 2 + size**2 / 100)
    free_work, sum_bytes = (3.0, ample) if blueprint.is_table else (1.0, modest)
    allowance = Allowance(
        first_row, free_work * _FREE_WORK, work_a_row, sum_bytes, blueprint.is_record
    )
    return allowance, Roster(_MOST_PATHS, modest)


def credit(n: int, allowance: Allowance, sums: Grouped, totals: Floats) -> float:
    """The work that is left to spend at transition n."""
    earned = _FREE_WORK_A_FEATURE * sums.seen.used[0] + allowance.work_a_row * n
    return float(allowance.free_work + earned - totals[WORK])


credit_left = inlined(credit)


def is_full(allowance: Allowance, sums: Grouped) -> bool:
    held = 24 * len(sums.counts) * sums.seen.used[0] + 16 * sums.pairs.used[0]
    return bool(held >= allowance.sum_bytes)


_is_full = inlined(is_full)


def is_between_bursts(n: int, allowance: Allowance, sums: Grouped, totals: Floats) -> bool:
    """If so at transition n, no row up to there is taken."""
    return not totals[TAKING] and credit(n, allowance, sums, totals) < _BURST


@inlined
def takes(n: int, allowance: Allowance, sums: Grouped, totals: Floats) -> bool:
    """Between bursts, only a later n can make this true."""
    return bool(
        credit_left(n, allowance, sums, totals) >= (0 if totals[TAKING] else _BURST)
        and not _is_full(allowance, sums)
        and n >= allowance.first_row
    )


@inlined
def product_work(sums: Grouped, rows: Rows, left: int, right: int) -> float:
    """That of one `add_to_a`, for rows of these widths."""
    if not is_dense(rows):
        return 8.0 * left * right
    return left * right / 5 if len(sums.matrices) else 1.0 * left
