"""What every kind of features has: its settings, and the map that they build."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Sequence
from decimal import Decimal
from typing import Annotated, ClassVar

from pydantic import BaseModel, ConfigDict, Field

from tdserve.arrays import Columns, Floats, Ints, Observations, Rows, Shape
from tdserve.errors import LimitExceeded
from tdserve.features.sample import Sample
from tdserve.limits import Limits
from tdserve.state import State

Count = Annotated[int, Field(strict=True, ge=1)]
Name = Annotated[str, Field(min_length=1, max_length=256)]
MOST_NAMES = 4096


class Features(ABC):
    """A map from observations to feature rows.

    A row's features never depend on the other rows of its batch, down to the last bit.
    """

    sparse: bool
    blurs: ClassVar[bool] = False
    """Whether unequal vectors can have equal features."""
    size: int
    """The number of features now. Only a table's or a record's changes."""
    labels: Sequence[str] = ()
    """Of the features, if they have any. Later ones only follow these."""
    origin: Floats | None = None
    """What has been taken off each of the first features."""
    clipped = 0
    """The observations so far that lay out of bounds."""
    sample: Sample | None = None
    """Of the raw observations, where they have bounds."""
    half_life: float | None = None
    """The session's, with which the sample keeps to recent rows."""
    nbytes = 0
    """The memory held."""

    @abstractmethod
    def lookup(self, obs: Observations) -> Rows:
        """The features of `obs`. Changes nothing."""

    @abstractmethod
    def expanded_bytes(self, rows: int) -> int:
        """The memory that one column of so many rows takes once expanded, beyond its own."""

    def expand(self, columns: Columns) -> tuple[Rows, Rows]:
        """The features of `obs` and `next_obs`, in a batch that is about to be learned from."""
        return self.lookup(columns.obs), self.lookup(columns.next_obs)

    def readable(self, visits: Callable[[], Ints]) -> Callable[[Floats], Floats]:
        """What turns the learner's θ, as it is now, into the one that users are shown."""
        return lambda theta: theta

    def state(self) -> State:
        """What `expand` has remembered."""
        return {}

    def load(self, state: State) -> None:  # noqa: B027 (most kinds remember nothing)
        """Take up an untrusted `state`, on a newly built map."""


class Spec(BaseModel, ABC):
    """The settings of one kind of features."""

    model_config = ConfigDict(frozen=True, extra="forbid", strict=True, allow_inf_nan=False)

    how_to_shrink: ClassVar[str] = 'Lower "size"'
    kind: str

    @property
    @abstractmethod
    def capacity(self) -> int:
        """The most features that the map can come to have. Allocates nothing."""

    @property
    def active(self) -> int | None:
        """For a map whose every row is a few ones among zeros, how many ones."""
        return None

    @property
    def first_category(self) -> int | None:
        """For a record: how many features, the constant and the slopes, precede its categories."""
        return None

    @property
    @abstractmethod
    def shape(self) -> Shape:
        """What the map takes as one observation."""

    @abstractmethod
    def build(self) -> Features:
        """A new map."""

    def check(self, limits: Limits) -> None:
        """Refuse settings that give more features than the server allows."""
        count = self.capacity
        if count > limits.max_features:
            shown = f"{count:,}" if count < 10**12 else f"about {Decimal(count):.1e}"
            raise LimitExceeded(
                f"These settings give {shown} features, and the limit is {limits.max_features:,} "
                f"(TDSERVE_MAX_FEATURES). {self.how_to_shrink}."
            )


def constant_among(labels: Collection[str]) -> str:
    """A label for the constant that no other feature has."""
    label = "constant"
    while label in labels:
        label = f"({label})"
    return label


def sparse_bytes(rows: int, entries_per_row: int) -> int:
    return 8 * (rows + 1) + 16 * rows * entries_per_row
