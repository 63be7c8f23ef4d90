"""The request for `predict` or `aggregate`, from whatever holds the observations."""

from collections.abc import Mapping
from typing import Any

from tdserve_client import arrow, ipc
from tdserve_client.calls import Call
from tdserve_client.columns import check_lengths, is_missing, is_scalar, is_sparse_matrix, to_column
from tdserve_client.errors import InvalidData
from tdserve_client.fields import Reader, with_names
from tdserve_client.frames import as_frame, as_row, distinct_names
from tdserve_client.names import action_columns, as_fields, as_role, plain, role_of
from tdserve_client.policy import for_all_rows, for_each_row, repeated
from tdserve_client.rows import Column, Columns, Frame


class Query:
    def __init__(self, obs: Any, beside: Mapping[str, Any], *, weighted: bool) -> None:
        """`beside` holds any of `weights`, `action` and `action_probs`."""
        self._obs, self._weights, self._weighted = obs, beside.get("weights"), weighted
        self._actions = {name: value for name, value in beside.items() if name != "weights"}
        self._is_matrix = is_sparse_matrix(obs) or getattr(obs, "ndim", 0) > 1
        self._frame = as_frame(obs)
        self._row = as_row(obs) if self._frame is None else None
        is_one = isinstance(obs, str | Mapping) or not getattr(
            obs, "ndim", hasattr(obs, "__iter__")
        )
        self._columns: Columns
        if isinstance(obs, Mapping) and not with_names({"obs": [obs]}):
            self._columns = {"obs": [obs]}
        elif self._frame is not None:
            self._columns = {"obs": self._frame}
        else:
            self._columns = {
                "obs": [obs] if is_one and not self._is_matrix else to_column(obs, "obs")
            }

    @property
    def has_names(self) -> bool:
        return self._row is not None or bool(with_names(self._columns))

    def read(self, reader: Reader) -> None:
        """Take the named observations as the session does."""
        obs = self._columns["obs"]
        if self._row is not None and _is_one_row(self._row, reader):
            obs = [self._row]
        if reader.has_actions and not self._actions:
            self._actions = _actions_in(obs if self._frame is None else self._frame, reader.wanted)
        if isinstance(self._obs, Mapping) and self._frame is not None:
            keys = distinct_names(self._frame)
            choice = reader.choose(self._obs, keys, "obs")
            if choice.is_whole:  # as in {"obs": …}, which may hold one observation or many
                self._take_weights(self._frame, choice.names)
                inner = Query(self._obs[keys[choice.names[0]]], {}, weighted=False)
                if inner.has_names:
                    inner.read(reader)
                self._columns, self._is_matrix = inner._columns, inner._is_matrix
                return
        if with_names({"obs": obs}):
            self._columns, self._is_matrix = {"obs": reader.column(obs, "obs")}, True
        if self._frame is not None:
            self._take_weights(self._frame, reader.used)

    def _take_weights(self, frame: Frame, used: list[str]) -> None:
        """A frame's `weights`, as the server reads them; its `weight` may well be a patient's."""
        if not self._weighted or self._weights is not None:
            return
        for key in frame.keys:
            if plain(str(key)) == "weights" and str(key) not in used:
                weights = frame.source[key]
                self._weights = [weights] if is_scalar(weights) else weights
            elif plain(str(key)) == "weight" and str(key) not in used:
                raise InvalidData(
                    f"`{key}` may or may not weight the rows. Pass it as `weights`, or drop it.",
                    column=str(key),
                )

    def call(self, path: str, confidence: float) -> Call:
        rows = dict(self._columns)
        if self._weights is not None:
            rows["weights"] = to_column(self._weights, "weights")
        if not self._is_matrix:  # only the server can tell if [1, 2, 3] is a vector or three labels
            actions = {n: _for_json(v, n) for n, v in self._actions.items()}
            return Call.with_json("POST", path, {**rows, **actions, "confidence": confidence})
        rows |= {n: _for_each(v, n, len(rows["obs"])) for n, v in self._actions.items()}
        check_lengths(rows, "obs")
        body, faults = arrow.encode(rows)
        if faults:
            raise next(iter(faults.values()))
        return Call(
            "POST", path, {"confidence": confidence}, body, {"Content-Type": ipc.MEDIA_TYPE}
        )


def _actions_in(obs: Any, fields: list[str]) -> dict[str, Any]:
    """The columns of a frame, or of named rows, that say which action to value."""
    if isinstance(obs, Frame):
        keys = distinct_names(obs)
        columns = {name: obs.source[keys[name]] for name in action_columns(list(keys))}
    else:
        rows = [as_row(cell) or {} for cell in obs]
        names = dict.fromkeys(name for row in rows for name in row if isinstance(name, str))
        columns = {name: [row.get(name) for row in rows] for name in action_columns(list(names))}
    return {name: column for name, column in columns.items() if name not in fields}


def _for_json(value: Any, name: str) -> Any:
    if (one := for_all_rows(name, value)) is not None:
        return one
    return value if is_scalar(value) else to_column(for_each_row(name, value), name)


def _for_each(value: Any, name: str, count: int) -> Column:
    """Arrow has no way to give one value for all rows."""
    if (one := for_all_rows(name, value)) is not None:
        return repeated(one, count)
    column: Any = to_column([value] if is_scalar(value) else for_each_row(name, value), name)
    return list(column) * count if len(column) == 1 else column


def _is_one_row(row: dict[Any, Any], reader: Reader) -> bool:
    """Whether a series is a frame's row, and not a column whose index happens to be text."""
    names = list(map(str, row))
    found = as_role(names, "obs", strict=False)
    if any(as_fields(names, reader.wanted, "obs")):
        return True
    if reader.size > 1:
        return bool(found) or all(is_scalar(c) or is_missing(c) for c in row.values())
    if reader.size == 1:
        return len(found) == 1
    # A column of labels may be indexed by "s" or "state_1", but hardly by "state".
    return len(found) == 1 and len(found[0]) > 2 and role_of(found[0]) is not None
