"""From whatever holds the caller's data to named columns of one length. Arrays are not copied.

What the columns mean, and whether their values are allowed, is the server's to say.
"""

import re
from collections.abc import Mapping, Sequence
from datetime import UTC, date, datetime, timedelta
from typing import Any
from uuid import UUID

import numpy as np

from tdserve_client.errors import InvalidData
from tdserve_client.rows import OPTIONAL, Column, Columns, Route, SparseRows

NUMERIC_KINDS = "biuf"
_IMMUTABLE = (str, int, float, np.generic, type(None))
_REWARD_NAMES = ("reward", "rewards", "r")
_SHARED_NAMES = ("terminated", *OPTIONAL)  # one value may stand for every row
# A row's tags say whose it is and when. They are known by name, not by type, so that a frame's
# other columns keep the bytes to which an idempotency key may be bound.
_ID_NAMES = ("episode", "episodes", "episodeid", "epsid", "trajectory", "envid")
_TAG_NAMES = {"transitions": _ID_NAMES, "events": (*_ID_NAMES, "time")}
_TAG_TYPES = (UUID, date, timedelta)  # besides text and numbers


def gather(route: Route, obs: Any, **others: Any) -> Columns:
    """The arguments of `send` or `send_events`: a batch, one row, or a frame in place of `obs`."""
    given = {name: value for name, value in others.items() if value is not None}
    if "reward" in given:
        return _aligned(route, {"obs": obs, **given})
    frame = _unpack(obs)
    if twice := given.keys() & frame.keys():
        raise InvalidData("The frame has this column already; give it once.", column=min(twice))
    return _aligned(route, frame | given)


def _unpack(frame: Any) -> dict[str, Any]:
    if isinstance(frame, Sequence) and all(isinstance(row, Mapping) for row in frame):
        keys = dict.fromkeys(key for row in frame for key in row) or ["obs", "reward", "next_obs"]
        return {str(key): [row.get(key) for row in frame] for key in keys}
    if isinstance(frame, Mapping):
        names = list(frame)
    elif isinstance(frame, np.ndarray):
        names = list(frame.dtype.names or ())
    else:
        names = list(getattr(frame, "column_names", None) or getattr(frame, "columns", ()))
    if not names:
        raise InvalidData(
            "`reward` is missing. Pass it after `obs`, or pass one frame that holds every column.",
            column="reward",
        )
    texts = list(map(str, names))
    if twice := [name for name in set(texts) if texts.count(name) > 1]:
        raise InvalidData(f"Two columns are named {twice[0]!r}; rename one.", column=twice[0])
    return {str(name): frame[name] for name in names}


def _aligned(route: Route, given: dict[str, Any]) -> Columns:
    def read(value: Any, name: str) -> Column:
        is_tag = re.sub(r"[\W_]", "", name).casefold() in _TAG_NAMES[route]
        return _tags(value, name) if is_tag else to_column(value, name)

    rewards = [name for name in given if name.strip().lower() in _REWARD_NAMES]
    reference = (rewards or list(given))[0]
    if _is_scalar(given[reference]):
        given = {name: v if is_sparse_matrix(v) else [v] for name, v in given.items()}
    shared = {name for name in _SHARED_NAMES if name in given and _is_scalar(given[name])}
    columns = {name: read(value, name) for name, value in given.items() if name not in shared}
    count = len(columns.get(reference, ()))
    check_lengths(columns, reference, ", or one row with a number as its reward")
    return columns | {name: read(np.full(count, given[name]), name) for name in sorted(shared)}


def check_lengths(columns: Columns, reference: str, alternative: str = "") -> None:
    count = len(columns.get(reference, ()))
    for name, column in columns.items():
        if len(column) != count:
            raise InvalidData(
                f"`{name}` has {len(column):,} rows and `{reference}` has {count:,}. Give each "
                f"column as many{alternative}.",
                column=name,
            )


def _is_scalar(value: Any) -> bool:
    return getattr(value, "ndim", None) == 0 or np.isscalar(value) or isinstance(value, _TAG_TYPES)


def is_sparse_matrix(value: Any) -> bool:
    return hasattr(value, "tocsr") or hasattr(value, "indptr")


def to_column(value: Any, name: str) -> Column:
    if is_sparse_matrix(value):
        return sparse_rows(value)
    if _is_scalar(value) or isinstance(value, Mapping | set):
        raise InvalidData(
            f"`{name}` is a {type(value).__name__}; give a list or an array, with an entry for "
            "each row. To send one row, give a number as its reward.",
            column=name,
        )
    if np.ma.is_masked(value):
        return list(value.tolist())
    if not hasattr(value, "__array__"):
        try:
            return list(value)
        except TypeError:
            raise InvalidData(f"`{name}` is not a list or an array.", column=name) from None
    array = np.asarray(value)
    # A series turns integers into floats to make room for NaN; its own list keeps them exact.
    as_list = getattr(value, "to_list", None) or getattr(value, "to_pylist", None)
    if as_list and (array.dtype.kind not in NUMERIC_KINDS or np.isnan(array).any()):
        return list(as_list())
    return array if array.dtype.kind in NUMERIC_KINDS else list(array.tolist())


def _tags(value: Any, name: str) -> Column:
    """Ids or times. As a list, NumPy's finer timestamps would be bare counts, with no unit."""
    if hasattr(value, "__array__") and not _is_scalar(value):
        dtype: Any = getattr(value, "dtype", None)
        # Left to itself, pandas makes an object of each timestamp that has a zone.
        array = np.asanyarray(value, dtype.base if hasattr(dtype, "tz") else None)
        if array.dtype.kind in "mM":
            array = np.ma.filled(array, array.dtype.type("NaT"))
            return array if array.dtype.kind == "M" else array / np.timedelta64(1, "s")
    column = to_column(value, name)
    return list(map(tag, column)) if isinstance(column, list) else column


def tag(cell: Any) -> Any:
    """One id or time as text or a number, which lets a column mix its forms."""
    if cell is None or type(cell) in (str, int):
        return cell
    if isinstance(cell, np.ndarray):
        cell = cell[()]
    elif hasattr(cell, "as_py"):
        cell = cell.as_py()
    if isinstance(cell, float | date | np.generic) and cell != cell:  # NaN or NaT
        return None
    if isinstance(cell, timedelta | np.timedelta64):
        return np.timedelta64(cell) / np.timedelta64(1, "s")
    if isinstance(cell, np.datetime64):
        return str(cell + np.timedelta64(0, "s"))  # a year alone would read as a number
    if isinstance(cell, datetime) and cell.utcoffset():
        cell = cell.astimezone(UTC)  # some zones are off by seconds, which ISO 8601 cannot say
    if isinstance(cell, date):
        return cell.isoformat()
    return str(cell) if isinstance(cell, UUID) else cell


def sparse_rows(matrix: Any) -> SparseRows:
    if hasattr(matrix, "tocsr"):
        matrix = matrix.tocsr()
    if not getattr(matrix, "has_canonical_format", True):
        matrix = matrix.copy()
        matrix.sum_duplicates()
    return SparseRows(*map(np.asarray, (matrix.indptr, matrix.indices, matrix.data)))


def detached(cell: Any) -> Any:
    """A copy of one row's value. Environments write the next observation over this one."""
    if isinstance(cell, _IMMUTABLE):
        return cell
    if type(cell) is np.ndarray:
        return cell.copy()
    if isinstance(cell, Mapping):
        return {key: detached(part) for key, part in cell.items()}
    if is_sparse_matrix(cell):
        (row,) = sparse_rows(cell)
        return detached(row)
    array = np.array(cell.tolist()) if np.ma.is_masked(cell) else np.asarray(cell)
    return array.copy() if array.ndim else array.item()


def weigh(column: Column) -> int:
    """About how many bytes the column takes in a request."""
    if isinstance(column, np.ndarray):
        return column.nbytes
    if isinstance(column, SparseRows):
        return 16 * int(column.indptr[-1] - column.indptr[0] + len(column))
    return sum(map(weigh_cell, column))


def weigh_cell(cell: Any) -> int:
    if isinstance(cell, np.ndarray):
        return 8 * cell.size + 8
    if isinstance(cell, str | bytes):
        return len(cell) + 8
    if isinstance(cell, list | tuple):
        return 8 * len(cell) + 8
    return sum(map(weigh_cell, cell.values())) if isinstance(cell, dict) else 8
