"""Where a table's paths end, read from its sums."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from tdserve.arrays import Flags, Floats
from tdserve.learning.statistics.solvers.graphs import strong_components
from tdserve.learning.statistics.solvers.solution import FEWEST_VISITS
from tdserve.learning.statistics.sums import SMALLEST_ENERGY, Matrix, System

ROUNDING = 1e-12
_FAINT = 1 / 32
"""Of a rare state's visits. Only what has faded can be a smaller share."""


class Ends(NamedTuple):
    final: Flags
    """States that are never left, or that only lead to each other, with no discount or end."""
    arrivals: Floats
    """How often each of them was reached from elsewhere."""
    busiest: float
    """The most visits that any other state has had."""
    unbounded: int
    """How many final states go on earning for ever, and have been seen to."""

    @property
    def in_sight(self) -> bool:
        """Whether the final states are real ends, and not just places where a log stops.

        A real one is reached again and again, or else is not circled for long beforehand.
        """
        total = self.arrivals.sum()
        repeated = self.arrivals.max(initial=0) >= 3
        return bool(repeated or (total >= 2 and self.busiest <= FEWEST_VISITS * total))


def ends_of(system: System) -> Ends:
    a, visits = sparse.csr_array(system.a), system.energy
    final = visits <= SMALLEST_ENERGY
    # A row of A adds up to Σ (1 − β).
    lets_go = a.sum(axis=1) > ROUNDING * visits
    if not (lets_go | final).all():
        component = strong_components(a)
        sources, targets = (component[side] for side in a.nonzero())
        is_open = np.zeros(len(component), bool)
        is_open[component[lets_go]] = is_open[sources[sources != targets]] = True
        final = ~is_open[component]
    if system.visits is not None:
        final |= _trapped(a, visits, final)
    earning = final & (system.b != 0)
    established = earning.any() and visits[final].sum() >= FEWEST_VISITS
    arrivals, busiest = -((~final).astype(float) @ a)[final], visits[~final].max(initial=0)
    return Ends(final, arrivals, busiest, int(earning.sum()) if established else 0)


def usual_leak(a: Matrix, visits: Floats, final: Flags) -> float:
    """One over the horizon: the share of rows that end, are discounted or reach a final state."""
    return float((a @ (~final).astype(float)).sum() / max(visits.sum(), SMALLEST_ENERGY))


def _trapped(a: sparse.csr_array, visits: Floats, final: Flags) -> Flags:
    """With a half-life: rare states that have lately circled, and whose ways out have faded.

    Their rows now say that the loop is all but endless, which only shows that this visit is not
    over. To solve them would give a huge value to every state that leads there.
    """
    rare, edges = (visits < FEWEST_VISITS) & ~final, a.tocoo()
    least = min(usual_leak(a, visits, final) / 20, _FAINT)
    inner = rare[edges.row] & rare[edges.col] & (abs(edges.data) >= _FAINT * visits[edges.row])
    if not (rare.any() and least > ROUNDING):
        return np.zeros(len(rare), bool)
    links = sparse.csr_array((edges.data[inner], (edges.row[inner], edges.col[inner])), a.shape)
    component = strong_components(links)
    within = component[edges.row] == component[edges.col]
    leaks = np.bincount(component[edges.row], edges.data * within, len(rare))
    trapped: Flags = (
        rare & (abs(leaks) < least * np.bincount(component, visits, len(rare)))[component]
    )
    return trapped


def is_chain(system: System, endings: float) -> bool:
    """Whether these could be a table's sums, as those of one-hot vectors are.

    `endings` is Σ (1 − β), which such an A adds up to.
    """
    a, gram = sparse.coo_array(system.a), sparse.coo_array(system.gram)
    return bool(
        (gram.row == gram.col).all()
        and (a.data[a.row != a.col] <= 0).all()
        and np.isclose(a.sum(), endings, atol=1e-6)
        and (a.sum(axis=1) >= -ROUNDING * system.energy).all()
    )
