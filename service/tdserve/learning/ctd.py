"""Centered TD: fill a buffer, run an epoch over it from the centre θ̄, and take a new centre."""

from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field

from tdserve.arrays import Floats, Ints
from tdserve.errors import LimitExceeded
from tdserve.learning import centre, epoch, pooled
from tdserve.learning.buffer import Buffer
from tdserve.learning.compiled import LARGEST
from tdserve.learning.estimator import Context, Epoch, Estimator
from tdserve.learning.settings import Positive, SteppedSettings
from tdserve.learning.transitions import Transitions
from tdserve.limits import in_units
from tdserve.state import State, nest, require, take, unnest

FIRST_EPOCH = 8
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
        description='Transitions in an epoch; 1,024 by default. With a step size of "auto", '
        "epochs start at 8 and double up to this.",
    )
    radius: Positive | None = Field(
        None, description="Project θ onto the ball of this radius. Null means no projection."
    )
    seed: Annotated[int, Field(strict=True, ge=0, lt=2**63)] = Field(
        0, description="Keys the draws from the buffer. One seed and one stream give one θ."
    )

    def _defaults(self, capacity: int) -> dict[str, Any]:
        centering = "epoch" if self.schedule else "pooled"
        return super()._defaults(capacity) | {"centering": centering, "epoch_length": USUAL_EPOCH}


class CTD(Estimator):
    Settings = CTDSettings
    fields = centre.FIELDS

    def __init__(self, settings: CTDSettings, context: Context, size: int) -> None:
        assert settings.epoch_length is not None
        self._context = context
        self._schedule = settings.schedule
        self._seed = settings.seed
        self._longest = settings.epoch_length
        self._check_buffer(self._longest * (17 + (48 if context.sparse else 16 * size)))
        # Pooling takes the statistics if there are any, and else the mean of the centres.
        self._pool = context.statistics if settings.centering == "pooled" else None
        self._averages = settings.centering == "pooled" and self._pool is None
        self._centre = centre.Centre(size, context.sparse, context.initial, settings.radius)
        self._buffer = Buffer(size, context.sparse)
        self._index = 0
        self._moves: Floats = np.zeros((0, 0))

    def _check_buffer(self, needed: int) -> None:
        limit = self._context.limits.max_epoch_bytes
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
        return min(FIRST_EPOCH << min(self._index, 40), self._longest)

    @property
    def room(self) -> int:
        return self._length - self._buffer.count

    def update(self, batch: Transitions, errors: Floats) -> None:
        self._buffer.append(batch)
        self._check_buffer(self._buffer.nbytes)
        self._centre.td_errors(batch, errors)

    def settle(self) -> bool:
        batch = self._buffer.rows()
        extent = self._context.monitor.extent
        features: slice | Ints = slice(extent)
        if self._pool is None:
            batch, features = epoch.compacted(batch, extent)
        with np.errstate(all="ignore"):
            old = self._centre.read(features)
            outside = self._centre.outside(old)
            needs_tally = self._averages or not (self._schedule or self._pool)
            tally = self._centre.count(batch, features, old) if needs_tally else None
            if self._schedule:
                theta, shrink = self._paper_epoch(batch, old, outside)
            else:
                theta = (
                    self._tuned_epoch(batch, old, tally)
                    if tally
                    else self._pooled_epoch(batch, old)
                )
                theta, shrink = self._centre.projected(theta, outside)
            if not ((np.abs(theta) <= LARGEST).all() and shrink <= 1):
                return False
            self._centre.write(features, theta, outside, shrink)
            if tally and self._averages:
                self._centre.average(features, theta, tally.share())
        self._buffer.clear()
        self._index += 1
        return True

    def _paper_epoch(self, batch: Transitions, old: Floats, outside: float) -> tuple[Floats, float]:
        assert self._schedule
        transitions = self._context.monitor.transitions
        if self._pool is None:
            drift = epoch.mean_update(batch.frozen(), old)
        else:
            a, b, _ = self._pool.sums()
            drift = (b - np.ascontiguousarray(a) @ old) / transitions
        first, radius = transitions - self._length, self._centre.radius
        plan = epoch.Plan(self._seed, self._index, self._schedule, first, True, radius, outside)
        return epoch.descend(batch, old, drift, plan)

    def _tuned_epoch(self, batch: Transitions, old: Floats, tally: centre.Tally) -> Floats:
        horizon = self._context.monitor.observed().horizon
        old, gains = tally.tune(old, self._length, horizon)
        scale = np.sqrt(gains)
        drift = epoch.mean_update(batch.frozen(), old) * scale
        plan = epoch.Plan(self._seed, self._index, (1.0, 1.0, 0.0))
        return old + scale * epoch.descend_whitened(epoch.scaled(batch, scale), drift, plan)

    def _pooled_epoch(self, batch: Transitions, old: Floats) -> Floats:
        assert self._pool
        monitor = self._context.monitor
        earlier = np.zeros((len(self._moves) + 1, len(old)))
        earlier[0] = old - self._pool.start(len(old))
        earlier[1:, : self._moves.shape[1]] = self._moves
        plan = epoch.Plan(self._seed, self._index, (1.0, 1.0, 0.0))
        a, b, gram = self._pool.sums()
        sums = np.ascontiguousarray(a), b, gram
        move = pooled.move(batch, sums, monitor.transitions, monitor.visits, old, earlier, plan)
        self._moves = np.vstack([move, earlier[1 : pooled.MEMORY]])
        return old + move

    def iterate(self, features: slice | Ints) -> Floats:
        return self._centre.read(features)

    def estimate(self, features: slice | Ints) -> Floats:
        return self._centre.mean(features) if self._averages else self._centre.read(features)

    @property
    def step_size(self) -> float:
        if self._schedule is None:
            return pooled.STEP
        c0, c, alpha = self._schedule
        return float(c0 * (c / (c + self._context.monitor.transitions)) ** alpha)

    @property
    def epoch(self) -> Epoch:
        return Epoch(index=self._index, length=self._length, buffered=self._buffer.count)

    @property
    def buffered_bytes(self) -> int:
        return self._buffer.nbytes + self._moves.nbytes

    def state(self) -> State:
        own = {"epoch": np.array([self._index, self._buffer.count]), "moves": self._moves}
        return own | self._centre.state() | nest("buffer", self._buffer.state())

    def load(self, state: State) -> None:
        monitor = self._context.monitor
        epoch = take(state, "epoch", np.int64, [2], low=0, high=monitor.transitions)
        self._index, buffered = epoch.tolist()
        require(buffered < self._length, "the epoch's buffer is overfull")
        self._moves = take(state, "moves", np.float64, [None, None]).copy()
        count, size = self._moves.shape
        require(count <= pooled.MEMORY and size <= monitor.extent, "'moves' has the wrong shape")
        self._centre.load(state)
        self._buffer.load(unnest("buffer", state), buffered, monitor.extent)
