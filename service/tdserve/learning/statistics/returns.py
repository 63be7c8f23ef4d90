"""The returns that really followed, for a check on the values.

With z the trace at λ = 1, Σ δ z = Σ φ (the return that followed − θᵀφ), where an unfinished return
ends in θ's own estimate. Along a path that sum telescopes:

    Σ δ z = Σ r z − (Σ φ φᵀ − Σ β z φ′ᵀ) θ

The last term, the tail, is needed only where a path breaks off or is still open. Paths go to groups
in turn, and move on to the next every few rows. Where the observation holds all that matters, TD
errors are uncorrelated, so the groups' spread shows what chance alone would do.

The check takes every row until it has spent an allowance of work, and then bursts of rows. Whether
a row is taken depends only on those before it, and its return is followed to the end.
"""

from typing import NamedTuple

import numpy as np

from tdserve.arrays import Floats, Ints, Rows
from tdserve.episodes.roster import END, LOAD, NOWHERE, OPEN, Roster, close, enter, find, idlest
from tdserve.kernels.compiled import inlined, is_dense, kernel, width
from tdserve.learning import arena
from tdserve.learning.arena import blend, copy_row, fits, row_bytes
from tdserve.learning.links import Links, destination, episode_of, goes_on, origin
from tdserve.learning.parts import Progress
from tdserve.learning.paths import Followed, Paths, base_bytes
from tdserve.learning.settings import Blueprint
from tdserve.learning.statistics.grouped import (
    Grouped,
    GroupSums,
    Shares,
    add_to_a,
    add_to_b,
    count_row,
    has_space,
)
from tdserve.learning.transitions import Transitions, width_of
from tdserve.state import Fields, State, nest, unnest

GROUPS = 16

_NOTES = Fields()
DISCOUNT = _NOTES.add("a path's last discount", 0, 1)
FADE = _NOTES.add("the discount since a path's last row was taken", 0, 1)
GROUP = _NOTES.add("a path's group", 0, GROUPS - 1)
AGE = _NOTES.add("a path's rows in its group", 0, 2**53)
HEARD = _NOTES.add("the count at a path's last row", 0, 2**53)
_BASE_BYTES = base_bytes(_NOTES)

_TOTALS = Fields()
TAKING = _TOTALS.add("whether rows are being taken", 0, 1)
WORK = _TOTALS.add("the work spent", 0, 2**62)
FOLLOWED = _TOTALS.add("the count of rows followed", 0, 2**53)
LINKED = _TOTALS.add("the count of rows that continued another", 0, 2**53)
BROKEN = _TOTALS.add("the count of paths that broke off", 0, 2**53)
TURN = _TOTALS.add("the next group", 0, GROUPS - 1)

# A unit of work is about a nanosecond.
_FREE_WORK, _FREE_WORK_A_FEATURE, _BURST = 2**24, 2**12, 2**21
_BREAK = 2**11
"""Charged where a row fails to follow on, so that little is spent on a shuffled log."""
_MOST_PATHS = 2**13
_PATH_BYTES = _SUM_BYTES = 8 * 2**20
_FADED = 1e-3
_IDLE = 2**18
"""A path gives way to a new one once it has been silent so long, and for half of the stream."""


class _Allowance(NamedTuple):
    first_row: int
    free_work: float
    work_a_row: float
    sum_bytes: int


@inlined
def _add_tail(
    paths: Followed, traces: Rows, aheads: Rows, place: int, sign: float, sums: Grouped, group: int
) -> None:
    add_to_a(traces, place, aheads, place, -sign * paths.notes[place, DISCOUNT], sums, group)


@inlined
def _next_group(totals: Floats) -> int:
    totals[TURN] = group = (int(totals[TURN]) + 1) % GROUPS
    return group


@inlined
def _affords(n: int, allowance: _Allowance, sums: Grouped, totals: Floats) -> bool:
    """Whether to take transition n. Between bursts, only a later n can make this true."""
    features = sums.seen.used[0]
    credit = allowance.free_work + _FREE_WORK_A_FEATURE * features + allowance.work_a_row * n
    return bool(
        credit - totals[WORK] >= (0 if totals[TAKING] else _BURST)
        and 24 * GROUPS * features + 16 * sums.pairs.used[0] < allowance.sum_bytes
        and n >= allowance.first_row
    )


@kernel
def _follow(
    batch: Transitions,
    links: Links,
    span: tuple[int, int],
    allowance: _Allowance,
    paths: Followed,
    arenas: tuple[Rows, Rows],
    sums: Grouped,
    totals: Floats,
) -> int:
    """`span` is the count before the batch, and the row to start at. Returns the row reached."""
    (before, first), (traces, aheads), obs, places = span, arenas, batch.obs, paths.places
    idle = not (places.counts[OPEN] or totals[TAKING])
    if idle and not _affords(before + len(batch.reward), allowance, sums, totals):
        return len(batch.reward)
    for i in range(first, len(batch.reward)):
        n, episode = before + i, episode_of(links, i)
        totals[TAKING] = taking = _affords(n, allowance, sums, totals)
        last = find(places, episode)
        if last == NOWHERE and not taking:
            continue
        count, next_count = width(obs, i), width(batch.next_obs, i)
        # A sparse path's tail makes a pair of each of its entries with each of the next row's.
        load = places.counts[LOAD] * (1 if is_dense(obs) else max(next_count, 1))
        continues = last != NOWHERE and paths.marks[last] == origin(batch, links, i)
        if last == NOWHERE and (places.counts[OPEN] >= places.most or 2 * load > places.heaviest):
            last = idlest(places)
            if n - paths.notes[last, HEARD] < max(n // 2, _IDLE):
                continue

        place, inherited, tail = places.counts[END], 0, 0
        if last != NOWHERE:
            inherited, tail = width(traces, last), width(aheads, last)
        pairs = 2 * inherited * tail + count * count + (inherited + count) * next_count
        if not (
            fits(traces, place, inherited + count)
            and fits(aheads, place, next_count)
            and has_space(sums, obs, inherited + tail + count + next_count, pairs)
        ):
            return i

        group, age, fade, carry = 0, 0.0, 1.0, 0.0
        if last != NOWHERE:
            close(places, last)
            group, age = int(paths.notes[last, GROUP]), paths.notes[last, AGE]
        moves_on = continues and age >= _stay(obs, inherited * tail, totals[FOLLOWED])
        if last != NOWHERE and (moves_on or not continues):
            _add_tail(paths, traces, aheads, last, 1.0, sums, group)
            totals[BROKEN] += not continues
            totals[WORK] += _cost(obs, inherited * tail) + _BREAK * (not continues)
        if not (continues or taking):
            continue
        if moves_on or not continues:
            group, age = _next_group(totals), 0.0
        if moves_on:
            _add_tail(paths, traces, aheads, last, -1.0, sums, group)
        if continues:
            carry, fade = paths.notes[last, DISCOUNT], 1.0 if taking else paths.notes[last, FADE]

        blend(traces, place, 1.0 * taking, obs, i, carry, last, paths.scratch)
        copy_row(aheads, place, batch.next_obs, i)
        add_to_b(sums, group, batch.reward[i], traces, place)
        if taking:
            count_row(sums, group, obs, i)
            add_to_a(obs, i, obs, i, 1.0, sums, group)
        totals[WORK] += 150 + 3 * width(traces, place) + taking * _cost(obs, count * count)
        totals[FOLLOWED] += 1
        totals[LINKED] += continues

        discount, note = batch.discount[i], paths.notes[place]
        note[DISCOUNT], note[FADE], note[GROUP] = discount, fade * discount, group
        note[AGE], note[HEARD] = age + 1, n
        stays = goes_on(batch, links, i) and (taking or fade > _FADED) and load <= places.heaviest
        weight = _BASE_BYTES + row_bytes(traces, place) + row_bytes(aheads, place)
        enter(places, episode, stays * weight)
        if stays:
            paths.marks[place] = destination(batch, links, i)
        elif discount != 0:
            _add_tail(paths, traces, aheads, place, 1.0, sums, group)
            totals[BROKEN] += 1
            totals[WORK] += _cost(obs, width(traces, place) * next_count)
    return len(batch.reward)


@inlined
def _stay(rows: Rows, tail: int, followed: float) -> float:
    """The rows after which a path moves to the next group. That costs two tails of this size."""
    return 8.0 if is_dense(rows) else min(max(4.0, 1.0 * tail**2), max(32.0, followed / 24))


@inlined
def _cost(rows: Rows, products: int) -> float:
    return min(products, 96 * 96) / 6 if is_dense(rows) else 8.0 * products


class Sample(NamedTuple):
    """The check's sums at one moment, and the tails of the paths that were open."""

    shares: Shares
    traces: Rows
    aheads: Rows
    """These two have a row for each place, and are only ever added to."""
    places: Ints
    groups: Ints
    discounts: Floats


class Returns:
    def __init__(
        self, blueprint: Blueprint, size: int, progress: Progress, reference: Floats
    ) -> None:
        self._progress, sparse = progress, blueprint.sparse
        most = blueprint.limits.max_session_bytes // 16
        roster = Roster(_MOST_PATHS, min(_PATH_BYTES, most))
        self._paths = Paths(roster, _NOTES, ("traces", "aheads"), size, sparse)
        self._sums = GroupSums(GROUPS, size, sparse, reference)
        self._totals = np.zeros(len(_TOTALS))
        entries = (blueprint.active or 8) if sparse else size / 4
        is_table = blueprint.active == 1  # Its mean returns are shown, and so are worth more.
        self._allowance = _Allowance(
            GroupSums.first_row(size, sparse),
            free_work=_FREE_WORK * (4.0 if is_table else 1.0),
            work_a_row=2.0 + 2 * entries,
            sum_bytes=2 * most if is_table else min(_SUM_BYTES, most),
        )

    @property
    def nbytes(self) -> int:
        return self._paths.nbytes + self._sums.nbytes

    @property
    def saved_bytes(self) -> int:
        return self._paths.roster.load_bytes + self._sums.saved_bytes

    def grow(self, size: int) -> None:
        self._paths.grow(size)
        self._sums.grow(size)

    def update(self, batch: Transitions, links: Links) -> None:
        paths, before, i = self._paths, self._progress.transitions, 0
        while True:
            traces, aheads = paths.arenas
            i = _follow(
                batch,
                links,
                (before, i),
                self._allowance,
                paths.followed,
                (traces, aheads),
                self._sums.grouped,
                self._totals,
            )
            if i == len(batch.reward):
                return
            self._make_space(batch, i)

    def _make_space(self, batch: Transitions, i: int) -> None:
        paths = self._paths
        paths.make_space(batch, i)
        places = np.arange(len(paths.roster))
        inherited, tail = (int(arena.entries_at(a, places).max(initial=0)) for a in paths.arenas)
        both = width_of(batch.obs, i) + width_of(batch.next_obs, i)
        self._sums.reserve(inherited + tail + both, inherited * (2 * tail + both) + both**2)

    def rest(self) -> None:
        self._paths.trim()

    def frozen(self) -> Sample | None:
        """None where no return has been seen beyond its first reward, as in a shuffled log."""
        if self._totals[BROKEN] and not self._totals[LINKED]:
            return None
        places, (traces, aheads) = self._paths.roster.open_places(), self._paths.arenas
        notes = self._paths.followed.notes[places]
        groups = notes[:, GROUP].astype(np.int64)
        return Sample(self._sums.frozen(), traces, aheads, places, groups, notes[:, DISCOUNT])

    def state(self) -> State:
        return {"totals": self._totals} | self._sums.state() | nest("paths", self._paths.state())

    def load(self, state: State) -> None:
        self._totals = _TOTALS.take(state, "totals")
        self._sums.load(state, self._progress.extent)
        self._paths.load(unnest("paths", state), self._progress.extent)
