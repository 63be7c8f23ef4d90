"""From whatever holds the caller's data to named columns of one length. Arrays are not copied.

What the columns mean, and whether their values are allowed, is the server's to say.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from tdserve_client.errors import InvalidData
from tdserve_client.rows import Column, Columns, SparseRows

NUMERIC_KINDS = "biuf"
# The columns that a row may leave as None, and a batch may leave out.
OPTIONAL = ("discount",)
_IMMUTABLE = (str, int, float, np.generic, type(None))
_REWARD_NAMES = ("reward", "rewards", "r")
_SHARED_NAMES = ("terminated", "truncated", *OPTIONAL)  # one value may stand for every row


def transitions(obs: Any, **others: Any) -> Columns:
    """The arguments of `send`: a batch, one transition, or a frame in place of `obs`."""
    given = {name: value for name, value in others.items() if value is not None}
    if "reward" in given:
        return _aligned({"obs": obs, **given})
    frame = _unpack(obs)
    if twice := given.keys() & frame.keys():
        raise InvalidData("The frame has this column already; give it once.", column=min(twice))
    return _aligned(frame | given)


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
            "`reward` is missing. Pass obs, reward and next_obs, or one frame that holds them.",
            column="reward",
        )
    texts = list(map(str, names))
    if twice := [name for name in set(texts) if texts.count(name) > 1]:
        raise InvalidData(f"Two columns are named {twice[0]!r}; rename one.", column=twice[0])
    return {str(name): frame[name] for name in names}


def _aligned(given: dict[str, Any]) -> Columns:
    rewards = [name for name in given if name.strip().lower() in _REWARD_NAMES]
    reference = (rewards or list(given))[0]
    if _is_scalar(given[reference]):
        given = {name: v if is_sparse_matrix(v) else [v] for name, v in given.items()}
    shared = {name for name in _SHARED_NAMES if name in given and _is_scalar(given[name])}
    columns = {name: to_column(value, name) for name, value in given.items() if name not in shared}
    count = len(columns.get(reference, ()))
    for name, column in columns.items():
        if len(column) != count:
            raise InvalidData(
                f"`{name}` has {len(column):,} rows and `{reference}` has {count:,}. Give each "
                "column a row for each transition, or one transition with a number as its reward.",
                column=name,
            )
    return columns | {name: to_column(np.full(count, given[name]), name) for name in sorted(shared)}


def _is_scalar(value: Any) -> bool:
    return getattr(value, "ndim", None) == 0 or np.isscalar(value)


def is_sparse_matrix(value: Any) -> bool:
    return hasattr(value, "tocsr") or hasattr(value, "indptr")


def to_column(value: Any, name: str) -> Column:
    if is_sparse_matrix(value):
        return sparse_rows(value)
    if _is_scalar(value) or isinstance(value, Mapping | set):
        raise InvalidData(
            f"`{name}` is a {type(value).__name__}; give a list or an array with a row for each "
            "transition, or one transition with a number as its reward.",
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
