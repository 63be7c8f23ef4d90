"""Named fields. The value is a constant plus a term for each field.

The features are the constant, a slope for each number or stretch between knots, and then the
categories. Numbers are measured from their first readings: the sums of squares of one that is
far from zero, such as a date, would lose its changes among their rounding.
"""

import math
import reprlib
from collections.abc import Callable, Iterator
from functools import cached_property
from itertools import pairwise
from typing import Annotated, Literal, NamedTuple, Self, cast

import numpy as np
from pydantic import BaseModel, BeforeValidator, Field, field_validator, model_validator

from tdserve.arrays import (
    Columns,
    Flags,
    Floats,
    Ints,
    Labels,
    Observations,
    Records,
    Rows,
    Shape,
    Sparse,
    offsets,
    only_used,
)
from tdserve.features.base import (
    MOST_NAMES,
    Count,
    Features,
    Name,
    Spec,
    constant_among,
    sparse_bytes,
)
from tdserve.features.label_order import counting_key
from tdserve.features.labelled import Labelled
from tdserve.state import State, require, take

_FARTHEST = 1e30
"""Of a knot, or of a reading from which others are measured."""


class Bends(BaseModel):
    """A number whose term is a line that bends."""

    model_config = Spec.model_config

    knots: list[Annotated[float, Field(ge=-_FARTHEST, le=_FARTHEST)]] = Field(
        min_length=1, max_length=256, description="Where it may bend, in rising order."
    )

    @field_validator("knots")
    @classmethod
    def _check_order(cls, knots: list[float]) -> list[float]:
        if any(low >= high for low, high in pairwise(knots)):
            raise ValueError("give the knots in rising order, each once")
        return knots


def _check_form(value: object) -> object:
    """Pick the one form that a field is checked against, so that an error names one cause."""
    if isinstance(value, dict | Bends):
        return Bends.model_validate(value)
    if value not in ("category", "number"):
        raise ValueError('give "category", "number", or knots such as {"knots": [20, 40]}')
    return value


Term = Annotated[Literal["category", "number"] | Bends, BeforeValidator(_check_form)]


class Slope(NamedTuple):
    label: str
    column: int
    """Its field's place among the numbers."""
    low: float
    high: float


class RecordFeatures(Spec):
    """An observation is named fields. Its value is a constant plus a term for each."""

    how_to_shrink = 'Lower "max_categories"'

    kind: Literal["record"] = Field(description="The kind of features.")
    fields: dict[Name, Term] = Field(
        min_length=1,
        max_length=MOST_NAMES,
        description='By name: `"category"` for a weight for each label, `"number"` for a slope, or '
        '`{"knots": […]}` for a line that bends. Their order does not matter.',
        examples=[{"country": "category", "lines": "number", "age": {"knots": [20, 40, 60]}}],
    )
    max_categories: Count = Field(
        default=1000,
        description="The most categories, of all fields together. Cost follows those seen.",
    )

    @model_validator(mode="after")
    def _check_labels(self) -> Self:
        categories = set(self.shape.categories)
        for name in self.fields:
            if any(name[:at] in categories for at, mark in enumerate(name) if mark == "="):
                raise ValueError(f"{name!r} would also label another field's category; rename it")
        return self

    @cached_property
    def shape(self) -> Shape:
        # In an order of their own, so that equal settings have equal features.
        names = sorted(self.fields, key=counting_key)
        numbers = tuple(name for name in names if self.fields[name] != "category")
        categories = tuple(name for name in names if self.fields[name] == "category")
        return Shape("record", len(names), tuple(self.fields), numbers, categories)

    def slopes(self) -> Iterator[Slope]:
        for column, name in enumerate(self.shape.numbers):
            term = self.fields[name]
            knots = term.knots if isinstance(term, Bends) else []
            for low, high in pairwise([-math.inf, *knots, math.inf]):
                yield Slope(_stretch(name, low, high), column, low, high)

    @property
    def first_category(self) -> int:
        knots = sum(len(term.knots) for term in self.fields.values() if isinstance(term, Bends))
        return 1 + len(self.shape.numbers) + knots

    @property
    def capacity(self) -> int:
        return self.first_category + (self.max_categories if self.shape.categories else 0)

    def build(self) -> Features:
        return Record(self)


def _stretch(name: str, low: float, high: float) -> str:
    start, end = (repr(knot).removesuffix(".0") for knot in (low, high))
    if low == -math.inf:
        return name if high == math.inf else f"{name}<{end}"
    return f"{name}>{start}" if high == math.inf else f"{start}<{name}<{end}"


class Record(Labelled):
    def __init__(self, spec: RecordFeatures) -> None:
        slopes = list(spec.slopes())
        labels = [slope.label for slope in slopes]
        super().__init__(spec.capacity - spec.first_category, [constant_among(labels), *labels])
        self._prefixes = tuple(f"{name}=" for name in spec.shape.categories)
        self.sparse = bool(self._prefixes)
        self._columns = np.array([slope.column for slope in slopes], np.int64)
        self._low = np.array([slope.low for slope in slopes])
        self._high = np.array([slope.high for slope in slopes])
        self._bends = len(slopes) > len(spec.shape.numbers)

    def lookup(self, obs: Observations) -> Rows:
        return self._rows(cast("Records", obs).numbers, self._number(self._labels_of(obs)))

    def expanded_bytes(self, rows: int) -> int:
        width = self._fixed + len(self._prefixes)
        return sparse_bytes(rows, width) if self.sparse else 8 * rows * width

    def expand(self, columns: Columns) -> tuple[Rows, Rows]:
        obs, ahead = cast("Records", columns.obs), cast("Records", columns.next_obs)
        here, there = self._learn(obs, ahead, columns.terminated)
        if self.origin is None and len(columns):
            first, second = obs.numbers[0], (obs if columns.terminated[0] else ahead).numbers[0]
            # One of the two may be a code for a missing reading, such as 9999.
            origin = np.where(abs(first) <= abs(second), first, second)[self._columns]
            self._measure_from(np.where(abs(origin) <= _FARTHEST, origin, 0))
        return self._rows(obs.numbers, here), self._rows(ahead.numbers, there, columns.terminated)

    def readable(self, visits: Callable[[], Ints]) -> Callable[[Floats], Floats]:
        """The numbers count from zero, and each field's categories average zero over the rows."""
        origin, labels, counts = self.origin, self.labels, visits()

        def restated(theta: Floats) -> Floats:
            theta = theta.copy()
            if origin is not None:
                shift = origin[1:] - np.clip(0, self._low, self._high)
                theta[0] -= theta[1 : self._fixed] @ shift
            for prefix in self._prefixes:
                own = [j for j in range(self._fixed, len(theta)) if labels[j].startswith(prefix)]
                mean = counts[own] @ theta[own] / max(counts[own].sum(), 1)
                theta[own] -= mean
                theta[0] += mean
            return theta

        return restated

    def state(self) -> State:
        return super().state() | ({} if self.origin is None else {"origin": self.origin[1:]})

    def load(self, state: State) -> None:
        super().load(state)
        labels = [*self._numbers, *self._reserved]
        require(all(label.startswith(self._prefixes) for label in labels), "a label has no field")
        if "origin" in state:
            shape = self._columns.shape
            self._measure_from(
                take(state, "origin", np.float64, shape, low=-_FARTHEST, high=_FARTHEST)
            )

    def _measure_from(self, readings: Floats) -> None:
        self.origin = np.concatenate([[0], np.clip(readings, self._low, self._high)])

    def _rows(self, numbers: Floats, categories: Ints, ended: Flags | None = None) -> Rows:
        values = np.ones((len(numbers), self._fixed + len(self._prefixes)))
        slopes = values[:, 1 : self._fixed]
        slopes[:] = (
            numbers[:, self._columns].clip(self._low, self._high) if self._bends else numbers
        )
        if self.origin is not None:
            slopes -= self.origin[1:]
        if not self.sparse:
            if ended is not None:
                values[ended] = 0
            return values
        indices = np.empty(values.shape, np.int64)
        indices[:, : self._fixed], indices[:, self._fixed :] = np.arange(self._fixed), categories
        if not (known := (categories >= 0).all(axis=1)).all():
            indices, values = indices[known], values[known]
        return Sparse(offsets(np.where(known, values.shape[1], 0)), indices.ravel(), values.ravel())

    def _labels_of(self, obs: Observations) -> Labels:
        given = cast("Records", obs).categories
        codes, names = np.empty_like(given.codes), list[str]()
        for column, prefix in enumerate(self._prefixes):
            own = only_used(given.codes[:, column], given.names)
            codes[:, column] = np.where(own.codes < 0, -1, own.codes + len(names))
            names += [prefix + name for name in own.names]
        return Labels(codes, names)

    def _no_room(self, label: str, needed: int) -> str:
        return (
            f"There is no room for the category {reprlib.repr(label)}: max_categories is "
            f"{self._most:,}, and this batch needs {needed:,}. Create a session with a larger "
            'one. If the field is a measurement, make it a "number", and if it is an id, leave it '
            "out."
        )
