"""The array types in which a batch travels from the wire to the kernels."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain
from operator import attrgetter
from typing import Any, ClassVar, Literal, NamedTuple, Self, TypeAlias, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.int64]
Flags: TypeAlias = NDArray[np.bool_]
Array = TypeVar("Array", bound=NDArray[Any])


class Sparse(NamedTuple):
    """Compressed rows: row i holds `values[j]` at `indices[j]`, for j in `indptr[i]:indptr[i+1]`.

    `indptr` runs from 0 to the number of entries, and no index occurs twice in a row.
    """

    indptr: Ints
    indices: Ints
    values: Floats


class Labels(NamedTuple):
    """A column of state labels: row i is `names[codes[i]]`, or no label where the code is -1.

    A name may be unused or listed twice, and the order of `names` means nothing. In `Records`,
    each row has several codes.
    """

    codes: Ints
    names: list[str]


NO_EPISODE = -(2**63)
"""In a column of episode ids, a row that has none. Any other 64-bit integer is an id."""

# A dense matrix is C-contiguous and may be read-only, as when it lies in a request's body.
Rows: TypeAlias = Floats | Sparse


class Shape(NamedTuple):
    """What a session takes as one observation."""

    kind: Literal["vector", "sparse", "label", "record"]
    size: int = 0
    """A vector's length, the bound on sparse indices, or how many fields a record has."""
    names: tuple[str, ...] = ()
    """Of a record's fields, or of a vector's entries if it has any."""
    numbers: tuple[str, ...] = ()
    """A record's fields again, by type, in the order in which `Records` holds them."""
    categories: tuple[str, ...] = ()


class Policy(NamedTuple):
    """How a session's rows tell it of the policy to be valued. It takes one way, or neither."""

    ratios: bool = False
    actions: tuple[str, ...] = ()
    """Their labels. An action's number is its place here."""

    @property
    def copies(self) -> int:
        """How many weights each feature has."""
        return len(self.actions) or 1


AS_LOGGED = Policy()
NO_ACTION = -1
LARGEST_RATIO = 1e100


class Records(NamedTuple):
    """A column of records. Both parts have a row for each, and an entry in that for each field."""

    numbers: Floats
    categories: Labels
    shape: Shape


Observations: TypeAlias = Floats | Sparse | Labels | Records


class Batch:
    """What the dataclasses of columns share. All of a batch's columns have one length.

    A column that may be None is optional: to have none is to have its `BLANKS` on every row.
    """

    __slots__ = ()
    __match_args__: ClassVar[tuple[str, ...]]
    reward: Floats

    @classmethod
    def names(cls) -> tuple[str, ...]:
        """Of the columns that it may have: a dataclass's fields, but for the notes."""
        return cls.__match_args__[: -1 if "notes" in cls.__match_args__ else None]

    def __len__(self) -> int:
        return len(self.reward)

    @property
    def nbytes(self) -> int:
        return sum(map(nbytes, self.by_name().values()))

    def by_name(self) -> dict[str, Any]:
        """The columns that it has."""
        return {name: c for name in self.names() if (c := getattr(self, name)) is not None}

    def take(self, rows: Ints) -> Self:
        """A batch of these rows, with no notes."""
        return type(self)(**{name: take_rows(c, rows) for name, c in self.by_name().items()})

    def part(self, run: slice) -> Self:
        """Some consecutive rows."""
        rows = range(len(self))[run]
        return self if len(rows) == len(self) else self.take(np.arange(rows.start, rows.stop))

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        """One batch with the rows of all `parts`, in order."""
        if len(parts) == 1:
            return parts[0]
        return cls(**{name: _joined(name, parts) for name in cls.names()})


@dataclass(frozen=True, slots=True)
class Columns(Batch):
    """Checked transitions. On a terminated row `next_obs` is well formed but meaningless."""

    obs: Observations
    reward: Floats
    next_obs: Observations
    terminated: Flags
    discount: Floats | None = None
    """A discount from 0 to 1 for each row; NaN, or no column, stands for the session's."""
    truncated: Flags | None = None
    """Where an episode was cut short after this row. `terminated` overrules it."""
    episode: Ints | None = None
    ratio: Floats | None = None
    """This and the next two are there just where the session's `Policy` asks for them."""
    action: Ints | None = None
    next_action_probs: Floats | None = None
    """A row for each transition and a column for each action. Zeros where it is terminated."""
    notes: tuple[str, ...] = ()
    """What the reader ignored or assumed."""


@dataclass(frozen=True, slots=True)
class Events(Batch):
    """Checked rows that have no next observation: it is that of their episode's next row."""

    obs: Observations
    reward: Floats
    terminated: Flags
    episode: Ints
    discount: Floats | None = None
    truncated: Flags | None = None
    time: Floats | None = None
    ratio: Floats | None = None
    """This and the rest are there just where the session's `Policy` asks for them.

    A row that needs none and gives none has NaN, `NO_ACTION`, or zeros for its probabilities.
    """
    action: Ints | None = None
    action_probs: Floats | None = None
    """What the policy to be valued does at this row's observation."""
    next_action_probs: Floats | None = None
    notes: tuple[str, ...] = ()


BLANKS = {"discount": np.nan, "truncated": False, "episode": NO_EPISODE, "time": np.nan}


def blanks(name: str, rows: int) -> NDArray[Any]:
    """Rows on which an optional column says nothing."""
    return np.full(rows, BLANKS[name])


def _joined(name: str, parts: Sequence[Batch]) -> Any:
    """One column, from each of the parts. An optional one may be None in some, or in all."""
    columns = list(map(attrgetter(name), parts))
    given = [column for column in columns if column is not None]
    if len(given) == len(parts):
        return concatenate(given)
    if not given:
        return None
    pairs = zip(columns, parts, strict=True)
    return concatenate([blanks(name, len(part)) if c is None else c for c, part in pairs])


def one_hot(action: Ints, count: int) -> Floats:
    """The chance of each of `count` actions. `NO_ACTION` has zeros."""
    probs, rows = np.zeros((len(action), count)), np.flatnonzero(action != NO_ACTION)
    probs[rows, action[rows]] = 1
    return probs


def certain_actions(probs: Floats) -> Ints | None:
    """What `one_hot` would make these of, or None if a row leaves its action to chance."""
    action = probs.argmax(axis=1)
    certain = probs[np.arange(len(probs)), action] == 1
    if np.count_nonzero(probs) > np.count_nonzero(certain):
        return None
    return np.where(certain, action, NO_ACTION)


def read_only(array: Array) -> Array:
    """A view for a kernel. To Numba a writable array is another type, and another compilation."""
    view = cast("Array", np.ascontiguousarray(array).view())
    view.setflags(write=False)
    return view


def grown(vector: Array, size: int) -> Array:
    """With zeros added, up to `size` at least. It grows by half, so that copies are rare."""
    if size <= len(vector):
        return vector
    return cast("Array", np.pad(vector, (0, max(size - len(vector), len(vector) // 2))))


def runs(count: int, length: int = 4096) -> Iterator[slice]:
    """Cuts for a long list, since a built-in function holds the GIL until it is through."""
    return (slice(start, min(start + length, count)) for start in range(0, count, length))


def count_rows(column: Observations | Flags | Ints) -> int:
    if isinstance(column, Sparse):
        return len(column.indptr) - 1
    if isinstance(column, Records):
        return len(column.numbers)
    return len(column.codes if isinstance(column, Labels) else column)


def nbytes(column: Observations | Flags) -> int:
    if isinstance(column, np.ndarray):
        return column.nbytes
    if isinstance(column, Labels):
        return column.codes.nbytes + sum(map(len, column.names))
    if isinstance(column, Records):
        return column.numbers.nbytes + nbytes(column.categories)
    return sum(array.nbytes for array in column)


def concatenate(parts: Sequence[Observations]) -> Observations:
    """Join columns of one kind, row after row."""
    if isinstance(parts[0], Sparse):
        indptrs, indices, values = zip(*parts, strict=True)
        ends = np.cumsum(np.concatenate([[0], *map(np.diff, indptrs)]))
        return Sparse(ends, np.concatenate(indices), np.concatenate(values))
    if isinstance(parts[0], Labels):
        return join_labels(cast("Sequence[Labels]", parts))
    if isinstance(parts[0], Records):
        numbers, categories, shapes = zip(*parts, strict=True)
        return Records(np.concatenate(numbers), join_labels(categories), shapes[0])
    return np.concatenate(cast("Sequence[Floats]", parts))


def join_labels(parts: Sequence[Labels]) -> Labels:
    codes, names = zip(*parts, strict=True)
    starts = np.repeat(np.cumsum([0, *map(len, names[:-1])]), list(map(len, codes)))
    joined = np.concatenate(codes)
    shifted = np.where(joined < 0, -1, (joined.T + starts).T)
    return Labels(shifted, list(chain.from_iterable(names)))


def take_rows(column: Observations, rows: Ints) -> Observations:
    if isinstance(column, Labels):
        return only_used(column.codes[rows], column.names)
    if isinstance(column, Records):
        numbers, (codes, names), shape = column
        return Records(numbers.take(rows, axis=0), only_used(codes[rows], names), shape)
    if isinstance(column, Sparse):
        starts = column.indptr[rows]
        lengths = column.indptr[rows + 1] - starts
        indptr = offsets(lengths)
        entries = np.arange(indptr[-1])
        for run in runs(len(rows)):
            shifts = np.repeat(starts[run] - indptr[run], lengths[run])
            entries[indptr[run.start] : indptr[run.stop]] += shifts
        return Sparse(indptr, column.indices[entries], column.values[entries])
    return column.take(rows, axis=0)


def only_used(codes: Ints, names: list[str]) -> Labels:
    """The names keep their order. The cost follows the rows, however many names there are."""
    if len(names) > 64 * len(codes):
        used = np.unique(codes[codes >= 0])
        codes = np.where(codes < 0, -1, np.searchsorted(used, codes))
    else:
        by_code = np.zeros(len(names) + 1, np.int64)  # A code of -1 picks the last entry.
        by_code[codes] = 1
        used = by_code[:-1].nonzero()[0]
        by_code[used], by_code[-1] = np.arange(len(used)), -1
        codes = by_code[codes]
    return Labels(codes, [names[code] for code in used.tolist()])


def offsets(lengths: Ints | Sequence[int]) -> Ints:
    indptr = np.zeros(len(lengths) + 1, np.int64)
    np.cumsum(lengths, out=indptr[1:])
    return indptr
