"""Centered TD: fill a buffer, run an epoch over it from the centre θ̄, and take a new centre."""

from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field

from tdserve.arrays import Floats, Ints
from tdserve.errors import LimitExceeded
from tdserve.kernels.compiled import LARGEST, schedule_step
from tdserve.learning.algorithms.ctd import unpooled
from tdserve.learning.algorithms.ctd.centre import FIELDS, THETA, Centre, Patch
from tdserve.learning.algorithms.ctd.epoch import (
    SAFE_STEP,
    Key,
    Plan,
    compacted,
    descend,
    mean_update,
)
from tdserve.learning.algorithms.ctd.pooled import Pool
from tdserve.learning.algorithms.estimator import Context, Epoch, Estimator
from tdserve.learning.buffer import Buffer
from tdserve.learning.parts import Overflow
from tdserve.learning.settings import Positive, SteppedSettings
from tdserve.learning.transitions import Transitions
from tdserve.limits import in_units
from tdserve.state import State, nest, require, take, unnest

FIRST_EPOCH = 8
EPOCHS_PER_DOUBLING = 4
USUAL_EPOCH = 1024


class CTDSettings(SteppedSettings):
    """Centered TD, which learns in epochs from a buffer of transitions."""

    algorithm: Literal["ctd"] = Field(
        "ctd", description="Centered TD, which learns in epochs from a buffer of transitions."
    )
    centering: Literal["epoch", "pooled"] | None = Field(
        None,
        description="`epoch` centres on each buffer alone, as the paper does, and stops improving "
        "at a floor; it is the default with a given step size. `pooled` uses all data so far, and "
        "is the default otherwise.",
    )
    epoch_length: Annotated[int, Field(strict=True, ge=1, le=2**40)] | None = Field(
        None,
        description="Transitions in an epoch: by default 1,024, or `half_life` if less. With a "
        'step size of "auto", epochs start at 8, and every fourth doubles, up to this.',
    )
    radius: Positive | None = Field(
        None, description="Project θ onto the ball of this radius. Null means no projection."
    )
    seed: Annotated[int, Field(strict=True, ge=0, lt=2**63)] = Field(
        0, description="Keys the draws from the buffer. One seed and one stream give one θ."
    )

    def _defaults(self, statistics: bool) -> dict[str, Any]:
        centering = "epoch" if self.schedule else "pooled"
        length = int(min(USUAL_EPOCH, max(self.half_life or USUAL_EPOCH, FIRST_EPOCH)))
        return super()._defaults(statistics) | {"centering": centering, "epoch_length": length}


class CTD(Estimator):
    Settings = CTDSettings
    fields = len(FIELDS)

    def __init__(self, settings: CTDSettings, context: Context, size: int) -> None:
        assert settings.epoch_length is not None
        self._context, blueprint = context, context.blueprint
        self._schedule = settings.schedule
        self._seed = settings.seed
        self._longest = settings.epoch_length
        column = 24 if blueprint.sparse else 8 * size
        self._check_buffer(self._longest * (17 + column * (3 if blueprint.traced else 2)))
        self._pools = settings.centering == "pooled"
        statistics = context.statistics if self._pools else None
        self._pooled = Pool(statistics, blueprint, context.progress) if statistics else None
        self._centre = Centre(size, blueprint.sparse, blueprint.initial, settings.radius)
        self._buffer = Buffer(size, blueprint.sparse, traced=blueprint.traced)
        self._index = 0

    @property
    def _pool(self) -> Pool | None:
        """Pooling takes the statistics while there are any, and else the mean of the centres."""
        return self._pooled if self._pooled and self._pooled.available else None

    @property
    def _averages(self) -> bool:
        return self._pools and not self._pool

    def _check_buffer(self, needed: int) -> None:
        limit = self._context.blueprint.limits.max_epoch_bytes
        if needed > limit:
            raise LimitExceeded(
                f"An epoch of {self._longest:,} transitions needs {in_units(needed)} or more, and "
                f"the limit is {in_units(limit)}. Give the session a smaller epoch_length, or "
                "raise TDSERVE_MAX_EPOCH_BYTES."
            )

    def grow(self, size: int) -> None:
        self._centre.grow(size)

    @property
    def _length(self) -> int:
        if self._schedule:
            return self._longest
        return min(FIRST_EPOCH << min(self._index // EPOCHS_PER_DOUBLING, 40), self._longest)

    @property
    def due_in(self) -> int:
        return self._length - self._buffer.count

    def update(self, batch: Transitions) -> Floats:
        self._buffer.append(batch)
        self._check_buffer(self._buffer.nbytes)
        return self._centre.td_errors(batch)

    def settle(self) -> None:
        pool = self._pool
        if self._schedule or not pool or pool.affords(self._index, self._length):
            self._run_epoch(pool)
        self._buffer.clear()
        self._index += 1

    def _run_epoch(self, pool: Pool | None) -> None:
        batch, progress = self._buffer.rows(), self._context.progress
        batch, features = pool.renumbered(batch) if pool else compacted(batch, progress.extent)
        with np.errstate(all="ignore"):
            patch = self._centre.take(features)
            before = patch.cells if pool else unpooled.count(batch, patch.cells)
            theta, shrink = self._next_centre(batch, patch, before)
            if not ((np.abs(theta) <= LARGEST).all() and shrink <= 1):
                raise Overflow(progress.transitions - 1)
            patch.cells[THETA] = theta
            if self._averages:
                unpooled.average(before, patch.cells, progress)
            self._centre.put(patch, shrink)

    def _next_centre(
        self, batch: Transitions, patch: Patch, before: Floats
    ) -> tuple[Floats, float]:
        """The patch's part of it, and the factor by which projection shrinks the rest."""
        progress, old = self._context.progress, patch.cells[THETA]
        key = Key(self._seed, self._index)
        if self._schedule:
            drift = self._pool.mean_update(old) if self._pool else mean_update(batch, old)
            first = max(round(progress.mass) - self._length, 0)
            plan = Plan(self._schedule, first, True, self._centre.radius, patch.outside)
            return descend(batch, old, drift, key, plan)
        if self._pool:
            theta = self._pool.next_centre(batch, old, key)
        else:
            theta = unpooled.next_centre(batch, before, patch.cells, progress, key)
        # A self-tuned epoch runs in scaled coordinates, so only its result is projected.
        shrink = self._centre.shrink_for(float(theta @ theta) + patch.outside)
        return theta * shrink, shrink

    def iterate(self, features: slice | Ints) -> Floats:
        return self._centre.theta(features)

    def estimate(self, features: slice | Ints) -> Floats:
        return self._centre.mean(features) if self._averages else self._centre.theta(features)

    @property
    def step_size(self) -> float:
        count = self._context.progress.mass
        return schedule_step(self._schedule, count) if self._schedule else SAFE_STEP

    @property
    def epoch(self) -> Epoch:
        return Epoch(index=self._index, length=self._length, buffered=self._buffer.count)

    @property
    def buffered_bytes(self) -> int:
        return self._buffer.nbytes + (self._pool.nbytes if self._pool else 0)

    def state(self) -> State:
        state = self._centre.state() | nest("buffer", self._buffer.state())
        state["epoch"] = np.array([self._index, self._buffer.count])
        return state | self._pool.state() if self._pool else state

    def load(self, state: State) -> None:
        progress = self._context.progress
        epoch = take(state, "epoch", np.int64, [2], low=0, high=progress.transitions)
        self._index, buffered = epoch.tolist()
        require(buffered < self._length, "the epoch's buffer is overfull")
        self._centre.load(state)
        self._buffer.load(unnest("buffer", state), buffered, progress.extent)
        if self._pool:
            self._pool.load(state)
