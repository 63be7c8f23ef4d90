"""The returns that really followed, for a check on the values.

With z the trace at λ = 1, Σ δ z = Σ φ (the return that followed − θᵀφ), where an unfinished return
ends in θ's own estimate. Along a path that sum telescopes:

    Σ δ z = Σ r z − (Σ φ φᵀ − Σ β z φ′ᵀ) θ

The last term, the tail, is needed only where a path breaks off or is still open. Paths go to groups
in turn, and move on to the next every few rows. Where the observation holds all that matters, TD
errors are uncorrelated, so the groups' spread shows what chance alone would do.

Where only a sample of the rows is taken, its plain TD sums are kept too. They show how the sample
differs from the whole stream, which would otherwise pass for a gap.
"""

from typing import NamedTuple

import numpy as np

from tdserve.arrays import Floats, Ints, Rows
from tdserve.episodes.roster import END, LOAD, NOWHERE, OPEN, close, enter, find, idlest
from tdserve.kernels.compiled import inlined, is_dense, kernel, width
from tdserve.learning import arena
from tdserve.learning.arena import blend, copy_row, fits, row_bytes
from tdserve.learning.blueprint import Blueprint
from tdserve.learning.links import Links, destination, episode_of, goes_on, origin
from tdserve.learning.parts import Progress
from tdserve.learning.paths import Followed, Paths, base_bytes
from tdserve.learning.statistics.grouped import (
    Grouped,
    GroupSums,
    Shares,
    add_to_a,
    add_to_b,
    add_transition,
    count_row,
    has_space,
    has_space_for,
)
from tdserve.learning.statistics.sampling import (
    BREAK_WORK,
    BROKEN,
    FOLLOWED,
    LATEST,
    LINKED,
    MOVED,
    OVERDRAFT,
    ROW_WORK,
    TAKEN,
    TAKING,
    TOTALS,
    TURNS,
    WORK,
    Allowance,
    allowance_for,
    credit_left,
    is_between_bursts,
    is_full,
    product_work,
    takes,
)
from tdserve.learning.statistics.sums import SMALLEST_ENERGY
from tdserve.learning.transitions import Transitions, weight_of, width_of
from tdserve.state import Fields, State, nest, unnest

GROUPS = 16

_NOTES = Fields()
DISCOUNT = _NOTES.add("a path's last discount", 0, 1)
FADE = _NOTES.add("the discount since a path's last row was taken", 0, 1)
GROUP = _NOTES.add("a path's group", 0, GROUPS - 1)
AGE = _NOTES.add("a path's rows in its group", 0, 2**53)
HEARD = _NOTES.add("the count at a path's last row", 0, 2**53)
_BASE_BYTES = base_bytes(_NOTES)

_FADED = 1e-3
_IDLE = 2**18
"""A path gives way to a new one once it has been silent so long, and for half of the stream."""


class _Check(NamedTuple):
    paths: Followed
    traces: Rows
    aheads: Rows
    """Each path's last φ′."""
    sums: Grouped
    plain: Grouped
    totals: Floats
    allowance: Allowance


@kernel
def _follow(batch: Transitions, links: Links, before: int, first: int, check: _Check) -> int:
    """Go on from row `first`, after so many transitions. Returns the row that lacked space."""
    paths, totals, count = check.paths, check.totals, len(batch.reward)
    resting = not (paths.places.counts[OPEN] or totals[TAKING])
    if resting and not takes(before + count, check.allowance, check.sums, totals):
        return count
    for i in range(first, count):
        n = before + i
        totals[TAKING] = taking = takes(n, check.allowance, check.sums, totals)
        own = displaced = find(paths.places, episode_of(links, i))
        if own == NOWHERE and not taking:
            continue
        if own == NOWHERE and (
            paths.places.counts[OPEN] >= paths.places.most or _is_heavy(check, batch, i, 2)
        ):
            displaced = idlest(paths.places)
            if n - paths.notes[displaced, HEARD] < max(n // 2, _IDLE):
                continue
        if not _has_space(check, batch, i, displaced):
            return i

        if displaced != NOWHERE:
            close(paths.places, displaced)
        if own != NOWHERE and paths.marks[own] == origin(batch, links, i):
            _advance(check, batch, links, i, n, own)
            continue
        if displaced != NOWHERE:
            _break_off(check, displaced)
            totals[WORK] += BREAK_WORK
        if taking:
            _advance(check, batch, links, i, n, NOWHERE)
    return count


@inlined
def _advance(check: _Check, batch: Transitions, links: Links, i: int, n: int, last: int) -> None:
    """Add row i, which is transition n, to the path whose last place is given, or start one."""
    paths, traces, sums, totals = check.paths, check.traces, check.sums, check.totals
    obs, taking, place = batch.obs, totals[TAKING] != 0, paths.places.counts[END]
    group, age = _group_for(check, last)
    carry = 0.0 if last == NOWHERE else paths.notes[last, DISCOUNT]
    weight = weight_of(batch, i)
    blend(traces, place, weight * taking, obs, i, carry, last, paths.scratch)
    copy_row(check.aheads, place, batch.next_obs, i)
    add_to_b(sums, group, batch.reward[i], traces, place)
    if taking:
        totals[TAKEN], totals[LATEST] = totals[TAKEN] + 1, weight
        count_row(sums, group, weight, obs, i)
        add_to_a(obs, i, obs, i, weight, sums, group)
        add_transition(check.plain, 0, batch, i)
        totals[WORK] += product_work(
            sums, obs, width(obs, i) + width(batch.trace, i), width(obs, i)
        )
    totals[WORK] += ROW_WORK + 3 * width(traces, place)
    totals[FOLLOWED] += 1

    discount, fade = batch.discount[i], 1.0 if taking else paths.notes[last, FADE]
    note = paths.notes[place]
    note[DISCOUNT], note[FADE], note[GROUP] = discount, fade * discount, group
    note[AGE], note[HEARD], paths.marks[place] = age + 1, n, destination(batch, links, i)
    if last != NOWHERE:
        totals[LINKED] += 1
        totals[MOVED] += discount == 0 or paths.marks[place] != paths.marks[last]

    wanted = taking or (
        fade > _FADED and credit_left(n, check.allowance, sums, totals) > -OVERDRAFT
    )
    stays = wanted and goes_on(batch, links, i) and not _is_heavy(check, batch, i, 1)
    held = _BASE_BYTES + row_bytes(traces, place) + row_bytes(check.aheads, place)
    enter(paths.places, episode_of(links, i), stays * held)
    if discount != 0 and not stays:
        _break_off(check, place)


@inlined
def _group_for(check: _Check, last: int) -> tuple[int, float]:
    """The group of a path's next row, and how many rows it has had there."""
    totals, notes = check.totals, check.paths.notes
    if last != NOWHERE:
        # To move costs two tails, so a wide path stays longer.
        tail = 1.0 * width(check.traces, last) * width(check.aheads, last)
        if check.allowance.is_record:  # Its rows are as wide, and share most of their entries.
            tail /= max(width(check.aheads, last), 1) ** 2
        stay = min(max(4.0, tail**2), max(32.0, totals[FOLLOWED] / 24))
        if notes[last, AGE] < (8.0 if is_dense(check.traces) else stay):
            return int(notes[last, GROUP]), notes[last, AGE]
    totals[TURNS] += 1
    group = int(totals[TURNS]) % GROUPS
    if last != NOWHERE:
        _add_tail(check, last, 1.0, int(notes[last, GROUP]))
        _add_tail(check, last, -1.0, group)
    return group, 0.0


@inlined
def _break_off(check: _Check, place: int) -> None:
    _add_tail(check, place, 1.0, int(check.paths.notes[place, GROUP]))
    check.totals[BROKEN] += 1


@inlined
def _add_tail(check: _Check, place: int, sign: float, group: int) -> None:
    traces, aheads, scale = check.traces, check.aheads, sign * check.paths.notes[place, DISCOUNT]
    add_to_a(traces, place, aheads, place, -scale, check.sums, group)
    check.totals[WORK] += product_work(
        check.sums, traces, width(traces, place), width(aheads, place)
    )


@inlined
def _is_heavy(check: _Check, batch: Transitions, i: int, margin: int) -> bool:
    """A sparse path's tail will make a pair of each of its entries with each of a row's."""
    places, pairs = check.paths.places, 1 if is_dense(batch.obs) else width(batch.next_obs, i)
    return bool(margin * places.counts[LOAD] * max(pairs, 1) > places.heaviest)


@inlined
def _has_space(check: _Check, batch: Transitions, i: int, last: int) -> bool:
    place, count, ahead = (
        check.paths.places.counts[END],
        width(batch.obs, i),
        width(batch.next_obs, i),
    )
    z_count, tail = 0, 0
    if last != NOWHERE:
        z_count, tail = width(check.traces, last), width(check.aheads, last)
    pairs = 2 * z_count * tail + count * count + (z_count + count) * ahead
    return bool(
        fits(check.traces, place, z_count + count)
        and fits(check.aheads, place, ahead)
        and has_space(check.sums, batch.obs, z_count + tail + count + ahead, pairs)
        and has_space_for(check.plain, batch, i)
    )


class Sample(NamedTuple):
    """The check's sums at one moment, and the tails of the paths that were open."""

    shares: Shares
    plain: Shares
    traces: Rows
    aheads: Rows
    """These two have a row for each place, and are only ever added to."""
    places: Ints
    groups: Ints
    discounts: Floats
    """Divided by the weight of the latest row taken, as the shares are and the traces are not."""
    whole: bool
    """Whether every row was taken."""


class Returns:
    def __init__(
        self, blueprint: Blueprint, size: int, progress: Progress, reference: Floats
    ) -> None:
        self._blueprint, self._progress, self._reference = blueprint, progress, reference
        self._totals = np.zeros(len(TOTALS))
        self._begin(size)

    def _begin(self, size: int) -> None:
        self._size, sparse = size, self._blueprint.sparse
        self._allowance, roster = allowance_for(self._blueprint, size)
        self._paths = Paths(roster, _NOTES, ("traces", "aheads"), size, sparse)
        self._sums, self._plain = (GroupSums(n, size, sparse, self._reference) for n in (GROUPS, 1))

    @property
    def nbytes(self) -> int:
        return self._paths.nbytes + self._sums.nbytes + self._plain.nbytes

    @property
    def saved_bytes(self) -> int:
        return self._paths.roster.load_bytes + self._sums.saved_bytes + self._plain.saved_bytes

    def grow(self, size: int) -> None:
        self._size = size
        for part in self._paths, self._sums, self._plain:
            part.grow(size)

    def update(self, batch: Transitions, links: Links) -> None:
        before, i = self._progress.transitions, 0
        end, sums = before + len(batch.reward), self._sums.grouped
        if not len(self._paths.roster) and is_between_bursts(
            end, self._allowance, sums, self._totals
        ):
            return  # Just to call the kernel would cost as much as learning hundreds of rows.
        while (i := _follow(batch, links, before, i, self._check())) < len(batch.reward):
            self._make_space(batch, i)

    def _check(self) -> _Check:
        (traces, aheads), sums, plain = self._paths.arenas, self._sums.grouped, self._plain.grouped
        return _Check(
            self._paths.followed, traces, aheads, sums, plain, self._totals, self._allowance
        )

    def _make_space(self, batch: Transitions, i: int) -> None:
        paths = self._paths
        paths.make_space(batch, i)
        places = np.arange(len(paths.roster))
        z_count, tail = (int(arena.entries_at(a, places).max(initial=0)) for a in paths.arenas)
        both = width_of(batch.obs, i) + width_of(batch.next_obs, i)
        self._sums.reserve(z_count + tail + both, z_count * (2 * tail + both) + both**2)
        self._plain.reserve_for(batch, i)

    def rescale(self, factor: float) -> None:
        if is_full(self._allowance, self._sums.grouped):  # Or it would never look again.
            self._begin(self._size)
        self._sums.rescale(factor)
        self._plain.rescale(factor)
        self._paths.arenas[0] = arena.scaled(self._paths.arenas[0], factor)
        self._totals[LATEST] *= factor

    def rest(self) -> None:
        self._paths.trim()

    def frozen(self) -> Sample | None:
        """None where the rows that were followed would give a false picture of the returns."""
        linked, moved, broken = self._totals[[LINKED, MOVED, BROKEN]]
        # In a shuffled log few rows follow on, and in a sorted one only those that stay in place.
        if 10 * moved < broken and 10 * moved <= linked:
            return None
        (taken, unit), count = self._totals[[TAKEN, LATEST]], self._progress.transitions
        if self._blueprint.late_endings and taken < count - self._allowance.first_row:
            return None
        if not (unit > SMALLEST_ENERGY and self._sums.grouped.counts.any()):
            return None
        places, (traces, aheads) = self._paths.roster.open_places(), self._paths.arenas
        notes = self._paths.followed.notes[places]
        groups, discounts = notes[:, GROUP].astype(np.int64), notes[:, DISCOUNT] / unit
        with np.errstate(all="ignore"):
            shares, plain = self._sums.frozen(unit), self._plain.frozen(unit)
        return Sample(shares, plain, traces, aheads, places, groups, discounts, taken == count)

    def state(self) -> State:
        state = {"totals": self._totals} | nest("paths", self._paths.state())
        return state | self._sums.state() | nest("plain", self._plain.state())

    def load(self, state: State) -> None:
        extent, self._totals = self._progress.extent, TOTALS.take(state, "totals")
        self._sums.load(state, extent)
        self._plain.load(unnest("plain", state), extent)
        self._paths.load(unnest("paths", state), extent)
