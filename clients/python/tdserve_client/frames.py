"""Other libraries' containers, known by what they can do, since none of them is imported."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from tdserve_client.errors import InvalidData, TDServeError
from tdserve_client.rows import Frame, NamedRow


class reading:  # a class, since `contextmanager` would slow a small `send`
    """Turns whatever another library raises over a column into an error that names it."""

    def __init__(self, name: str) -> None:
        self._name = name

    def __enter__(self) -> None:
        pass

    def __exit__(self, _: object, error: BaseException | None, __: object) -> None:
        if error is None or isinstance(error, TDServeError | MemoryError):
            return
        # A panic in polars is no `Exception`.
        if isinstance(error, Exception) or type(error).__name__ == "PanicException":
            reason = str(error).partition("\n")[0].rstrip(".")
            detail = f"`{self._name}` cannot be read ({type(error).__name__}: {reason:.200})."
            raise InvalidData(detail, column=self._name) from error


def untracked(value: Any) -> Any:
    """A torch tensor as an array, wherever it lies and whatever gradient it has."""
    if not (hasattr(value, "detach") and hasattr(type(value), "cpu")):
        return value
    value = value.detach().cpu()
    try:
        return np.asarray(value)
    except TypeError:  # NumPy has no bfloat16
        return np.asarray(value.float())


def loaded(value: Any, name: str) -> Any:
    """The data that a tensor, a lazy frame or a stream of Arrow batches stands for."""
    if value is None or type(value) in (np.ndarray, list, int, float, bool, str, dict):
        return value
    with reading(name):
        for method in ("collect", "read_all"):
            if hasattr(type(value), method):
                return getattr(value, method)()
        return untracked(value)


def as_frame(value: Any) -> Frame | None:
    """The value as named columns, if it is a mapping, a data frame or a structured array."""
    if type(value) is list:
        return None
    if isinstance(value, Mapping):
        keys = list(value)
    elif isinstance(value, np.ndarray):
        keys = list(value.dtype.names or ())
    else:
        # By the type, since a pandas series has its index's labels as attributes.
        known = (name for name in ("column_names", "columns") if hasattr(type(value), name))
        keys = list(getattr(value, next(known, ""), ()))
    return Frame(value, keys) if keys else None


def as_row(value: Any) -> dict[Any, Any] | None:
    """One row's cells by name, if it has names. A pandas series has them if its index is text."""
    if isinstance(value, Mapping):
        return value if isinstance(value, dict) else dict(value)
    if isinstance(value, tuple):
        names = getattr(value, "_fields", None)
        return NamedRow(zip(names, value, strict=True)) if names else None
    if isinstance(value, np.void) and value.dtype.names:
        return NamedRow(zip(value.dtype.names, value.tolist(), strict=True))
    if hasattr(type(value), "iloc") and value.ndim == 1:
        if value.index.inferred_type == "string" and value.index.is_unique:
            return NamedRow(zip(value.index.tolist(), value.tolist(), strict=True))
    elif (frame := as_frame(value)) is not None and np.shape(value)[:1] == (1,):
        return NamedRow((key, np.asarray(value[key])[0]) for key in frame.keys)
    return None


def distinct_names(frame: Frame) -> dict[str, Any]:
    """Each column's key, by its name as text."""
    keys = {str(key): key for key in frame.keys}
    if len(keys) < len(frame.keys):
        texts = list(map(str, frame.keys))
        twice = next(name for name in keys if texts.count(name) > 1)
        raise InvalidData(f"Two columns are named {twice!r}; rename one.", column=twice)
    return keys
