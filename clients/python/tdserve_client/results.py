"""What the server answers, as types. Fields that a later server adds are kept in `raw`."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from datetime import datetime
from functools import cache
from importlib import import_module
from types import UnionType
from typing import Any, Self, TypeAlias, cast, get_args, get_origin, get_type_hints

import httpx
import nanoarrow as na
import numpy as np
from numpy.typing import NDArray

from tdserve_client.errors import InvalidRequest, UnexpectedReply, not_ours

Floats: TypeAlias = NDArray[np.float64]


@dataclass(frozen=True)
class Result:
    raw: dict[str, Any] = field(default_factory=dict, kw_only=True, repr=False, compare=False)
    """The JSON object as it came."""

    @classmethod
    def _from_reply(cls, response: httpx.Response) -> Self:
        try:
            return cls._from_json(response.json())
        except (ValueError, TypeError, KeyError, AttributeError) as error:
            raise UnexpectedReply(not_ours(response)) from error

    @classmethod
    def _from_json(cls, raw: dict[str, Any]) -> Self:
        return cls(
            **{name: read(raw) for name, read in _field_readers(cast("type", cls)).items()}, raw=raw
        )


@cache
def _field_readers(kind: type) -> dict[str, Callable[[dict[str, Any]], Any]]:
    def field_reader(name: str, hint: Any) -> Callable[[dict[str, Any]], Any]:
        if isinstance(hint, UnionType):
            optional = _reader(get_args(hint)[0])
            return lambda raw: None if raw.get(name) is None else optional(raw[name])
        required = _reader(hint)
        return lambda raw: required(raw[name])

    hints = get_type_hints(kind)
    return {name: field_reader(name, hint) for name, hint in hints.items() if name != "raw"}


def _reader(hint: Any) -> Callable[[Any], Any]:
    if hint == Floats:
        return lambda value: np.array(value, dtype=np.float64)  # null becomes NaN
    if hint is datetime:
        return datetime.fromisoformat
    if get_origin(hint) is list:
        item = _reader(get_args(hint)[0])
        return lambda value: list(map(item, value))
    return getattr(hint, "_from_json", lambda value: value)


@dataclass(frozen=True)
class Health(Result):
    status: str
    version: str


@dataclass(frozen=True)
class SessionInfo(Result):
    name: str
    config: dict[str, Any]
    """Every setting, defaults included. `client.create(name, **config)` takes it as it is.

    Empty if the stored settings are damaged."""
    transitions: int
    created_at: datetime
    updated_at: datetime

    def __post_init__(self) -> None:
        object.__setattr__(self, "config", self.config or {})


@dataclass(frozen=True)
class SessionPage(Result):
    sessions: list[SessionInfo]
    next: str | None


@dataclass(frozen=True)
class Receipt(Result):
    accepted: int
    """The rows of this call that are in the session."""
    transitions: int
    """The session's count now."""
    duplicate: bool
    """Whether the server had them all already, under the same idempotency key."""
    notes: list[str]
    """What the server ignored or assumed."""
    open_episodes: int | None = None
    """After events, how many episodes wait for their next one."""

    @classmethod
    def _from_json(cls, raw: dict[str, Any]) -> Self:
        return super()._from_json({"duplicate": False, **raw})  # NDJSON streams have no key


@dataclass(frozen=True)
class PushReport(Result):
    """How a file was read. `raw` also has its first rows and, in a preview, its transitions."""

    roles: dict[str, list[str]]
    """The columns in use, by the option that would choose them."""
    config: dict[str, Any]
    exists: bool
    """Whether the session was there before."""
    notes: list[str]
    doubts: list[str]
    """Readings that may be wrong, each with the option that settles it."""
    outcome: str


@dataclass(frozen=True, eq=False)
class Estimate(Result):
    theta: Floats
    iterate: Floats
    """The last raw iterate, before averaging or centering."""
    transitions: int
    size: int
    labels: list[str] | None
    """For a table, the state that each entry belongs to."""


@dataclass(frozen=True, eq=False)
class Prediction(Result):
    """One entry for each observation; NaN for an unseen label or action, or with no interval."""

    values: Floats
    lower: Floats
    upper: Floats
    confidence: float
    transitions: int


@dataclass(frozen=True)
class Aggregate(Result):
    """A weighted sum of values; None for an unseen label, or where there is no interval."""

    value: float | None
    lower: float | None
    upper: float | None
    standard_error: float | None
    confidence: float
    transitions: int


@dataclass(frozen=True)
class StateValue(Result):
    state: str
    value: float | None
    """None where the data lacks the action, or has only ratios of 0."""
    lower: float | None
    upper: float | None
    visits: int
    observed: float | None = None
    """The mean return that followed the state."""
    action: str | None = None
    """In a session with `actions`, which has a row for each state and action."""


@dataclass(frozen=True)
class Values(Result):
    """A table's states. `pd.DataFrame(values)` and `pl.DataFrame(values)` give a row for each."""

    states: list[StateValue]
    total: int
    """How many rows there are in all."""
    next: int | None
    """The offset of the first state not listed, if there is one."""
    confidence: float
    transitions: int

    def to_pandas(self) -> Any:
        """A pandas frame in which `state` is text, and what is unknown is NaN."""
        pandas = _library("pandas")
        return pandas.DataFrame(
            {n: pandas.Series(cells, dtype=_STATE_TYPES[n]) for n, cells in self._columns().items()}
        )

    def to_polars(self) -> Any:
        """A polars frame in which `state` is text, and what is unknown is null."""
        return _library("polars").DataFrame(self._columns(), schema=self._types())

    def _types(self) -> dict[str, type]:
        has_actions = bool(self.states) and self.states[0].action is not None
        return {
            name: kind for name, kind in _STATE_TYPES.items() if has_actions or name != "action"
        }

    def _columns(self) -> dict[str, list[Any]]:
        return {name: [getattr(state, name) for state in self.states] for name in self._types()}

    def __iter__(self) -> Iterator[dict[str, Any]]:
        """A dict for each state, with NaN for None. This is what pandas reads."""
        columns = self._columns()
        for row in zip(*columns.values(), strict=True):
            yield {n: np.nan if v is None else v for n, v in zip(columns, row, strict=True)}

    def __len__(self) -> int:
        return len(self.states)

    def __bool__(self) -> bool:
        return True  # as every result is, even with no states

    def __arrow_c_stream__(self, requested_schema: object = None) -> object:
        """What polars, pyarrow and DuckDB read."""
        kinds = {str: na.large_string(), float: na.float64(), int: na.int64()}
        types = {name: kinds[kind] for name, kind in self._types().items()}
        arrays = [na.c_array(cells, types[name]) for name, cells in self._columns().items()]
        table = na.c_array_from_buffers(na.struct(types), len(self), [None], children=arrays)
        return na.c_array_stream(table).__arrow_c_stream__(requested_schema)


_STATE_TYPES: dict[str, type] = {"state": str, "action": str} | {
    name: (get_args(hint) or [hint])[0]
    for name, hint in get_type_hints(StateValue).items()
    if name != "raw"
}


def _library(name: str) -> Any:
    try:
        return import_module(name)
    except ImportError as error:
        raise InvalidRequest(f"This needs {name}: `pip install {name}`.") from error


@dataclass(frozen=True)
class TDError(Result):
    mean: float | None
    rms: float | None


@dataclass(frozen=True)
class Epoch(Result):
    index: int
    length: int
    buffered: int


@dataclass(frozen=True)
class Assumptions(Result):
    """The paper's assumptions, as observed. A broken one is information, not a fault."""

    bounded_rewards: bool
    independent_features: bool | None
    bounded_features: bool
    max_abs_reward: float | None
    max_feature_norm: float | None


@dataclass(frozen=True)
class Notice(Result):
    code: str
    message: str


@dataclass(frozen=True)
class Diagnostics(Result):
    status: str
    """`warming_up`, `converging`, `converged`, `diverging` or `unknown`."""
    transitions: int
    episodes: int
    step_size: float | None
    td_error: TDError
    theta_norm: float | None
    mu: float | None
    rank: int | None
    fixed_point_distance: float | None
    sampling_error: float | None
    epoch: Epoch | None
    assumptions: Assumptions
    warnings: list[Notice]
    clipped: int
    return_gap: float | None = None
    """How far the values are from the returns that followed, as a share of their size."""
    open_episodes: int | None = None
    cut_episodes: int | None = None
    """Those that the server truncated because too many were open."""
    effective_transitions: float | None = None
    """How many of equal weight would give the same precision: fewer with a half-life or ratios."""


@dataclass(frozen=True)
class HistoryPoint(Result):
    transitions: int
    td_error_rms: float | None
    theta_norm: float | None
    step_size: float | None
    fixed_point_distance: float | None
    sampling_error: float | None
    mean_value: float | None = None
    """The mean of the values over the observations so far."""


@dataclass(frozen=True)
class History(Result):
    points: list[HistoryPoint]


@dataclass(frozen=True)
class Snapshot(Result):
    id: str
    transitions: int
    bytes: int
    created_at: datetime


@dataclass(frozen=True)
class SnapshotList(Result):
    snapshots: list[Snapshot]


@dataclass(frozen=True)
class BookmarkList(Result):
    bookmarks: dict[str, str]


@dataclass(frozen=True)
class Advice(Result):
    """What one theorem says. A bound is None unless its constants were given."""

    config: dict[str, Any] | None
    """Settings that meet the theorem, to pass to `Client.create`."""
    expectation_bound: float | None
    probability_bound: float | None
    burn_in: int | None
    contraction: float | None
    squared_value_error_bound: float | None


@dataclass(frozen=True)
class Theory(Result):
    td: Advice
    averaged_td: Advice
    ctd: Advice
    notes: list[str]
