"""The counts at which statistics are solved, and at which their size is checked."""

from tdserve.learning.blueprint import Blueprint
from tdserve.learning.statistics.blocks import SHORTEST

_PAIRS_BETWEEN_CHECKS = 2**18


def is_solve_due(count: int, features: int, blueprint: Blueprint) -> bool:
    """Solves are dear, so they come at geometric counts, later and rarer the larger d is."""
    first = min(features**2 // 256, 4 * features if blueprint.sparse_sums else count + 1)
    if count < max(SHORTEST, first):
        return False
    odd_part = count // (count & -count)
    if features <= 128:
        return odd_part in (1, 3)
    return odd_part == 1 and (features <= 1024 or count.bit_length() % 2 == 1)


def rows_between_checks(blueprint: Blueprint) -> int:
    """For sparse sums. A row may add a pair for each two of its features, and 64 with a trace."""
    rows = (_PAIRS_BETWEEN_CHECKS >> 2 * (blueprint.active or 1).bit_length()) // blueprint.copies
    return max(rows // 64 if blueprint.trace_decay else rows, 1)
