"""A session's statistics: the sums, what checks them, and when they are solved or given up."""

from enum import IntEnum
from functools import partial

import numpy as np

from tdserve.arrays import NO_EPISODE, Floats
from tdserve.errors import LimitExceeded
from tdserve.kernels.compiled import LARGEST
from tdserve.learning.blueprint import Blueprint
from tdserve.learning.links import Links
from tdserve.learning.parts import Part, Progress, until_multiple
from tdserve.learning.statistics.blocks import Blocks, Measures, block_length
from tdserve.learning.statistics.dense_sums import DenseSums
from tdserve.learning.statistics.exact_blocks import ExactBlocks
from tdserve.learning.statistics.fit import Fit
from tdserve.learning.statistics.groups import Groups
from tdserve.learning.statistics.holding import Holding
from tdserve.learning.statistics.recent_blocks import RecentBlocks
from tdserve.learning.statistics.reference_blocks import ReferenceBlocks
from tdserve.learning.statistics.returns import Returns
from tdserve.learning.statistics.schedule import is_solve_due, rows_between_checks
from tdserve.learning.statistics.sparse_sums import SparseSums
from tdserve.learning.statistics.sums import Sums, System
from tdserve.learning.traces import Traces
from tdserve.learning.transitions import Transitions
from tdserve.limits import in_units
from tdserve.state import State, nest, require, take, unnest

_WIDEST_EXACT = 1024
"""With more dense features, folding the blocks' matrices would cost more than learning does."""
_GROUP_PAIR_BYTES = 8 * 2**20
_HEADROOM = 15 / 16
"""Of the limit, so that statistics are shed at a fixed count and not where a batch ends."""
_FEATURE_BYTES = 232
"""About what the rest of a session saves for a feature, with a short label."""


class Kept(IntEnum):
    """How much is left of statistics that may outgrow the session's limit."""

    NOTHING = 0
    SUMS = 1
    INTERVALS = 2
    ALL = 3
    """The check against returns too, which not every session has."""


class Statistics(Part):
    def __init__(
        self,
        blueprint: Blueprint,
        size: int,
        progress: Progress,
        essential: bool,
        traces: Traces | None,
    ) -> None:
        """If they are `essential`, a batch is refused sooner than they are dropped."""
        self._blueprint = blueprint
        self._progress, self._traces = progress, traces
        self.sums: Sums | None
        self._blocks: Blocks | None
        if blueprint.sparse_sums:
            self.sums = SparseSums(blueprint, size, progress)
        else:
            self.sums = DenseSums(blueprint, size, progress)
        self._least = Kept.NOTHING if blueprint.sparse_sums and not essential else Kept.SUMS
        if blueprint.half_life:
            self._blocks = RecentBlocks(blueprint, size, progress)
        elif blueprint.sparse_sums or (blueprint.capacity <= _WIDEST_EXACT and blueprint.rules > 1):
            self._blocks = ExactBlocks(blueprint, progress)
        else:
            self._blocks = ReferenceBlocks(size, progress, blueprint)
            self._least = Kept.INTERVALS
        # Solves keep to the blocks' rhythm even after the blocks have been let go.
        self._block_length = partial(
            block_length, shortest=self._blocks.shortest, most=self._blocks.most
        )
        holds = blueprint.half_life and not blueprint.is_table
        self._holding = Holding(blueprint) if holds else None
        self.reference: Floats = np.zeros(0)
        """A recent solution, for every feature; then spare space."""
        self._groups: Groups | None = None
        """Made when the first id comes."""
        self.returns: Returns | None = None
        self.grow(size)
        if blueprint.checks_returns:
            self.returns = Returns(blueprint, size, progress, self.reference)
        self._fit: Fit | None = None
        self.renewal: Fit | None = None
        """The fit behind the reference, if that has just been solved for."""

    @staticmethod
    def fixed_bytes(blueprint: Blueprint, size: int) -> int:
        """What they take whatever the data."""
        if blueprint.sparse_sums:
            return 0
        return DenseSums.bytes_for(size) + ReferenceBlocks.bytes_for(size)

    @property
    def kept(self) -> Kept:
        return Kept(sum(part is not None for part in (self.sums, self._blocks, self.returns)))

    @property
    def _extras(self) -> list[Blocks | Groups | Returns]:
        """What there is beside the sums."""
        return [part for part in (self._blocks, self._groups, self.returns) if part]

    @property
    def nbytes(self) -> int:
        held = self.reference.nbytes + sum(part.nbytes for part in self._extras)
        held += self._holding.nbytes if self._holding else 0
        return held + (self.sums.nbytes if self.sums else 0) + (self.fit_bytes if self._fit else 0)

    @property
    def fit_bytes(self) -> int:
        """A fit copies the sums, and its factors weigh about as much again."""
        return 2 * self.sums.nbytes if self.sums else 0

    @property
    def saved_bytes(self) -> int:
        saved = self.sums.saved_bytes + self.sums.features.nbytes if self.sums else 0
        saved += self._holding.nbytes if self._holding else 0
        return saved + sum(part.saved_bytes for part in self._extras)

    @property
    def solve_bytes(self) -> int:
        """About the most memory that a read of them takes."""
        grouped = sum(part.saved_bytes for part in (self._groups, self.returns) if part)
        return self.sums.solve_bytes + 4 * grouped if self.sums else 0

    def grow(self, size: int) -> None:
        if not self.sums:
            return
        self.sums.grow(size)
        self._size = size
        for part in self._extras:
            part.grow(size)
        if size > (old := len(self.reference)):
            self.reference = self._blueprint.extended(self.reference, max(size, old * 3 // 2))

    def update(self, batch: Transitions, links: Links) -> None:
        assert self.sums
        self.forget_fit()
        if self._blocks:
            self._blocks.add(batch, self.sums)
            if len(links.episode):
                self._group(batch, links)
        else:
            self.sums.update(batch)
        if self.returns:
            self.returns.update(batch, links)

    def _group(self, batch: Transitions, links: Links) -> None:
        blueprint, count = self._blueprint, len(batch.reward)
        start = max(Groups.first_row(self._size, blueprint.sparse) - self._progress.transitions, 0)
        episodes = links.episode[start:]
        if self._groups is None and blueprint.rules > 1 and (episodes != NO_EPISODE).any():
            self._groups = Groups(self._size, blueprint.sparse, self.reference)
        if self._groups:
            self._groups.update(batch.part(start, count), episodes)

    def rescale(self, factor: float) -> None:
        """It comes between two blocks, which keep their sums at a scale of their own."""
        self.forget_fit()
        for part in self.sums, self._groups, self.returns, self._holding:
            if part:
                part.rescale(factor)

    def rest(self) -> None:
        self.forget_fit()
        if self.returns:
            self.returns.rest()

    @property
    def due_in(self) -> int:
        """At the end of a block, at a hold, and sooner where the pairs may be growing fast."""
        if not self.sums:
            return super().due_in
        count = self._progress.transitions
        gaps = [self._block_length(count), *([self._holding.gap] if self._holding else [])]
        if self._blueprint.sparse_sums:
            gaps.append(rows_between_checks(self._blueprint))
        return min(until_multiple(gap, count) for gap in gaps)

    def settle(self) -> None:
        assert self.sums
        count = self._progress.transitions
        features = len(self.sums.features)
        allowed = int(self._blueprint.limits.max_session_bytes * _HEADROOM)
        allowed -= self._traces.saved_bytes if self._traces else 0
        self.shed(allowed - _FEATURE_BYTES * features)
        with np.errstate(all="ignore"):
            if self.sums and count % self._block_length(count - 1) == 0:
                if self._blocks:
                    self._blocks.close(self.sums)
                heavy = (self._blocks and self._blocks.needs_solution) or self._groups_fullness > 1
                if heavy or is_solve_due(count, features, self._blueprint):
                    self._renew()
            if self.sums and self._holding and count % self._holding.gap == 0:
                if self._holding.needs_solution(self.sums) and not self.renewal:
                    self._renew()
                self._holding.hold(self.sums, self.renewal.solution.theta if self.renewal else None)

    @property
    def _groups_fullness(self) -> float:
        """The weight of the groups' pairs, as a share of what they may weigh before a fold."""
        if not (self._groups and self.sums):
            return 0
        least = min(_GROUP_PAIR_BYTES, self._blueprint.limits.max_session_bytes // 8)
        return self._groups.pair_bytes / max(least, 2 * self.sums.saved_bytes)

    def _renew(self) -> None:
        self.renewal = fit = self.fit()
        assert fit
        self.reference[fit.system.features] = fit.solution.theta
        if self._blocks:
            self._blocks.refer_to(fit.solution.theta)
        if self._groups and self._groups_fullness > 0.5:
            self._groups.fold(self.reference)
        self._fit = None  # Its guess and its blocks are not those that a later read would have.

    def shed(self, allowed: int) -> None:
        """Let go of one thing after another, until the rest fits in `allowed` bytes."""
        while self.kept > self._least and self.saved_bytes > allowed:
            self._keep(Kept(self.kept - 1))
        if self.sums and self._blueprint.sparse_sums and self.saved_bytes > allowed:
            limit = in_units(self._blueprint.limits.max_session_bytes)
            raise LimitExceeded(
                f"The batch would take the statistics that lstd solves from past {limit} "
                "(TDSERVE_MAX_SESSION_BYTES). Raise that limit, use fewer states or tiles, or "
                "use averaged_td, which can go on without them."
            )

    def _keep(self, kept: Kept) -> None:
        self.forget_fit()
        if kept < Kept.ALL:
            self.returns = None
        if kept < Kept.INTERVALS and self.sums:
            self._blocks = self._groups = None
            self.sums.forget_moments()
        if kept < Kept.SUMS:
            self.sums, self._holding, self.reference = None, None, np.zeros(0)

    def system(self, frozen: bool = False) -> System:
        """The sums, without the features that have been left behind."""
        assert self.sums
        system = self.sums.frozen() if frozen or self._holding else self.sums.system()
        if self._holding:
            self._holding.hide_idle(system, self.sums)
        return system

    def fit(self) -> Fit | None:
        if self._fit is None and self.sums:
            with np.errstate(all="ignore"):
                system = self.system(frozen=True)
                measures = self._blocks.frozen(self.sums) if self._blocks else None
                if self._groups and (by_id := self._groups.measure(self._progress)):
                    measures = Measures(by_id, measures.timeline if measures else None)
            start = self._blueprint.start_of(system.features)
            start = self._holding.start(start) if self._holding else start
            guess = self.reference[system.features]
            self._fit = Fit(system, measures, self._progress.mass, start, guess)
        return self._fit

    def forget_fit(self) -> None:
        """Free the copy of the sums that the last fit holds."""
        self._fit = self.renewal = None

    def state(self) -> State:
        state = {"kept": np.array([int(self.kept), self._groups is not None])}
        if self.sums:
            state |= self.sums.state() | {"reference": self.reference[self.sums.features]}
        for name, part in (
            ("groups", self._groups),
            ("returns", self.returns),
            ("held", self._holding),
        ):
            state |= nest(name, part.state()) if part else {}
        return state | self._blocks.state() if self._blocks else state

    def load(self, state: State) -> None:
        kept, grouped = take(state, "kept", np.int64, [2], low=0, high=self.kept).tolist()
        require(kept >= self._least, "the statistics are incomplete")
        self._keep(Kept(kept))
        if self.sums:
            self.sums.load(state)
            features = self.sums.features
            self.reference[features] = take(
                state, "reference", np.float64, [len(features)], low=-LARGEST, high=LARGEST
            )
            if self._blocks:
                self._blocks.load(state, self.sums)
            if self._blocks and grouped:
                self._groups = Groups(self._size, self._blueprint.sparse, self.reference)
                self._groups.load(unnest("groups", state), self._progress.extent)
            if self._holding:
                self._holding.load(unnest("held", state), self.sums)
            if self.returns:
                self.returns.load(unnest("returns", state))
