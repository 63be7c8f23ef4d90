"""What tile coding and the Fourier basis share: raw numbers between `low` and `high`."""

import math
from abc import abstractmethod
from typing import Annotated, Self, cast

import numpy as np
from pydantic import Field, field_validator, model_validator

from tdserve.arrays import Columns, Flags, Floats, Observations, Rows, Shape
from tdserve.features.base import Features, Spec
from tdserve.features.sample import Sample
from tdserve.state import State, nest, take_count, unnest

MAX_DIMENSIONS = 64

Corner = Annotated[list[float], Field(min_length=1, json_schema_extra={"maxItems": MAX_DIMENSIONS})]


class BoxSpec(Spec):
    low: Corner = Field(description="The least value of each number in an observation.")
    high: Corner = Field(
        description="The greatest value of each. An observation outside the bounds is clipped to "
        "them, and counted under `clipped` in the diagnostics."
    )

    @field_validator("low", "high", mode="before")
    @classmethod
    def _refuse_many_dimensions(cls, corner: object) -> object:
        if isinstance(corner, list) and len(corner) > MAX_DIMENSIONS:
            raise ValueError(
                f"{len(corner):,} dimensions are too many to expand; the most is {MAX_DIMENSIONS}. "
                'Keep the few that matter, or send the numbers as "vector" features'
            )
        return corner

    @model_validator(mode="after")
    def _check_ranges(self) -> Self:
        if len(self.low) != len(self.high):
            raise ValueError(
                f"low has {len(self.low)} numbers and high has {len(self.high)}; "
                "give both for every dimension"
            )
        for j, (low, high) in enumerate(zip(self.low, self.high, strict=True)):
            if low >= high:
                raise ValueError(
                    f"low[{j}] is {low} and high[{j}] is {high}; make low less than high, "
                    "or leave out a dimension that never changes"
                )
            if math.isinf(high - low):
                raise ValueError(
                    f"the range from low[{j}] to high[{j}] overflows; "
                    "give the bounds within which most observations fall"
                )
        return self

    @property
    def shape(self) -> Shape:
        return Shape("vector", len(self.low))


class Box(Features):
    """Clips observations to the bounds, and hands them to `encode` as points of the unit cube."""

    blurs = True
    sample: Sample

    def __init__(self, spec: BoxSpec, cells: int) -> None:
        self.size = spec.capacity
        self._low, self._high = np.array(spec.low), np.array(spec.high)
        self._width = self._high - self._low
        self.sample = Sample(self._low, self._high, cells, np.zeros((0, len(spec.low))))

    @abstractmethod
    def encode(self, points: Floats) -> Rows:
        """The features of points whose coordinates are all from 0 to 1."""

    def lookup(self, obs: Observations) -> Rows:
        # Clip first: the difference could overflow otherwise.
        points = np.clip(cast("Floats", obs), self._low, self._high)
        points -= self._low
        points /= self._width
        return self.encode(points)

    def expand(self, columns: Columns) -> tuple[Rows, Rows]:
        rows = super().expand(columns)
        self.clipped += int(
            np.count_nonzero(self._outside(columns.obs))
            + np.count_nonzero(self._outside(columns.next_obs) & ~columns.terminated)
        )
        self._hold(self.sample.after(cast("Floats", columns.obs), self.half_life))
        return rows

    def _hold(self, sample: Sample) -> None:
        self.nbytes += sample.rows.nbytes - self.sample.rows.nbytes
        self.sample = sample

    def state(self) -> State:
        return {"clipped": np.array(self.clipped)} | nest("sample", self.sample.state())

    def load(self, state: State) -> None:
        self.clipped = take_count(state, "clipped")
        if saved := unnest("sample", state):  # Format 1 has none.
            self._hold(self.sample.loaded(saved))

    def _outside(self, obs: Observations) -> Flags:
        given = cast("Floats", obs)
        return cast("Flags", ((given < self._low) | (given > self._high)).any(axis=1))
