"""What a format hands to the checks: named columns that can each be decoded on demand."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol, Self, TypeAlias

import numpy as np

from tdserve.arrays import Flags, Floats, Ints, Labels, Observations, Sparse
from tdserve.errors import InvalidData, Problem, TooLarge
from tdserve.limits import Limits, in_units

Body: TypeAlias = bytes | bytearray | memoryview

# Text is parsed in slices of about this size. That bounds the Python objects alive at once, and
# the time for which one call keeps the interpreter from other requests.
SLICE_BYTES = 2**17
# The same for the binary files that `push` reads.
TABLE_BYTES = 2**20
MAX_COLUMNS = 2**16


class Column(Protocol):
    """One column, in its format's own representation.

    A decoder raises `InvalidData`, with the row, at a cell of the wrong type or length. Rules
    about the values themselves are the same for all formats, and are left to `checks`.
    """

    def __len__(self) -> int: ...
    def numbers(self) -> Floats: ...
    def flags(self) -> Flags: ...
    def labels(self) -> Labels: ...
    def times(self) -> Floats: ...
    def vectors(self, size: int) -> Floats: ...
    def sparse(self) -> Sparse: ...
    def missing(self) -> Flags: ...
    def filter(self, keep: Flags) -> Self: ...
    def ids(self) -> Ints:
        """Refuses no single cell: each is an id, `NO_EPISODE` or `UNREADABLE`."""

    def categories(self) -> Labels:
        """Like `labels`, but a boolean is one too."""

    def has_objects(self) -> bool:
        """Whether the first cell that is not blank has named members."""

    def objects(self, read: "Callable[[Table], Observations]") -> Observations:
        """What `read` makes of the cells, as a table with a column for each member."""

    def first(self) -> object:
        """The first cell as JSON would hold it, from which to guess what the column is."""

    def raw(self) -> Any:
        """The cells as a pyarrow array, unchecked and with no role in mind. Blanks are null."""


class Table(NamedTuple):
    """Some consecutive rows of a body or a file."""

    names: tuple[str, ...]
    column: Callable[[str], Column]
    lines: Sequence[int] | None = None
    """The line on which each row starts, in a format that has lines."""
    notes: tuple[str, ...] = ()
    halves: "Callable[[], Sequence[Table]] | None" = None
    """Splits rows that each name their own columns, down to one row."""
    doubts: tuple[str, ...] = ()
    """Readings of a file that may be wrong, each with what would settle it."""


def not_a(expected: str, found: str, row: int | None) -> InvalidData:
    return InvalidData(f"Expected {expected}, but found {found}.", row=row)


def wrong_length(size: int, length: int, row: int) -> InvalidData:
    return InvalidData(
        f"The observation has length {length}, but the session takes length {size}.", row=row
    )


def unequal_entries(indices: int, values: int, row: int) -> InvalidData:
    return InvalidData(
        f"The observation has {indices} indices but {values} values. Give one value for each "
        "index, or none at all.",
        row=row,
    )


NUMBER = "a number"
FLAG = "true or false (or 1 or 0)"
LABEL = "a state's label (text or a whole number)"
CATEGORY = "a category (text, a whole number, or true or false)"
RECORD = "an object with a key for each field"
TIME = "a time (a number, or ISO 8601 text such as 2024-03-01T12:00:00Z)"
SPARSE = 'a sparse observation such as {"indices": [3, 17], "values": [1.0, 0.5]}'


def vector_of(size: int) -> str:
    return f"a list of {size} numbers" if size > 1 else NUMBER


def first_row(faults: Flags) -> int | None:
    return int(faults.argmax()) if np.count_nonzero(faults) else None


def row_of_entry(indptr: Ints, entry: int) -> int:
    return int(np.searchsorted(indptr, entry, side="right")) - 1


def shift_row(problem: Problem, rows: int) -> None:
    """Count a problem's row from the start of the whole, given the `rows` before its part."""
    if problem.row is not None:
        problem.row += rows


def check_expansion(nbytes: int, limits: Limits) -> None:
    if nbytes > limits.max_expanded_bytes:
        raise TooLarge(
            f"The batch expands to more than {in_units(limits.max_expanded_bytes)}. Send fewer "
            "rows at a time, or raise TDSERVE_MAX_EXPANDED_BYTES."
        )
