"""One named estimator on the server: every route under `/v1/sessions/{name}`."""

import logging
import re
from collections.abc import AsyncIterable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeAlias, TypeVar, Unpack

from tdserve_client.arguments import gather
from tdserve_client.batches import Requests, account, call_key, deliver, idempotency_key
from tdserve_client.calls import Body, Call, to_json
from tdserve_client.connection import Connection
from tdserve_client.errors import InvalidRequest, NotFound, TDServeError
from tdserve_client.fields import Reader, with_names
from tdserve_client.files import LogFile, file_call, report_of
from tdserve_client.frames import loaded
from tdserve_client.names import listed
from tdserve_client.policy import (
    Asked,
    EventPolicy,
    StepPolicy,
    as_labelled,
    ignored,
    is_numbered,
    keywords,
)
from tdserve_client.queries import Query
from tdserve_client.results import (
    Aggregate,
    BookmarkList,
    Diagnostics,
    Estimate,
    Floats,
    History,
    HistoryPoint,
    Prediction,
    PushReport,
    Receipt,
    Result,
    SessionInfo,
    Snapshot,
    SnapshotList,
    Values,
)
from tdserve_client.rows import Batch, Route, Unsent
from tdserve_client.stream import AsyncStream, Stream
from tdserve_client.transport import Awaiting, Blocking, Plan, operation

R = TypeVar("R", bound=Result)
Line: TypeAlias = Mapping[str, Any] | str | bytes

_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9._-]{0,127}")
_STATES_A_PAGE = 100_000
_MIB = 2**20


class BaseSession:
    def __init__(self, client: Connection, name: str) -> None:
        self.name = name
        self._client = client
        self._path = f"/v1/sessions/{_segment(name, 'session name')}"
        self._sent_order: list[str] = []
        self._warned: set[str] = set()
        self._heeded: set[str] = set()

    @property
    def _http(self) -> Any:
        return self._client._http

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self.name!r} at {self._client.url}>"

    @operation
    def info(self) -> Plan[SessionInfo]:
        """The session's settings and its count of transitions."""
        return self._get(SessionInfo, "")

    @operation
    def delete(self, *, missing_ok: bool = False) -> Plan[None]:
        """Delete the session and its snapshots."""
        return self._delete(self._path, missing_ok)

    @operation
    def send(
        self,
        obs: Any,
        reward: Any = None,
        next_obs: Any = None,
        terminated: Any = None,
        truncated: Any = None,
        *,
        discount: Any = None,
        episode: Any = None,
        key: str | None = None,
        **policy: Unpack[StepPolicy],
    ) -> Plan[Receipt]:
        """Apply a batch, one transition (`reward` is a number), or a frame passed alone.

        Rewards of shape (time, environment) mark a rollout, and each environment gets an id.

        A session with `off_policy` takes `ratio`, or `target_prob` with `action_prob` or
        `action_logp`. One with `actions` takes `action`, and `next_action` or `next_action_probs`.

        Rows past the client's `max_batch_bytes` go in several requests. If one fails, the error's
        `accepted` counts the leading rows applied and its `unsent` holds the rest. With a `key`,
        repeating the whole call, even from another process, applies only what is missing.
        """
        optional = {"terminated": terminated, "truncated": truncated, "discount": discount}
        others = {"reward": reward, "next_obs": next_obs, **optional, "episode": episode}
        return self._send("transitions", key, obs, others, policy)

    @operation
    def send_events(
        self,
        obs: Any,
        reward: Any = None,
        terminated: Any = None,
        truncated: Any = None,
        *,
        episode: Any = None,
        time: Any = None,
        discount: Any = None,
        key: str | None = None,
        **policy: Unpack[EventPolicy],
    ) -> Plan[Receipt]:
        """As `send`, for rows with no `next_obs`: the server pairs each with its episode's next.

        `episode` is needed, here or in the frame. A `time` with no zone is UTC. With `actions`,
        `action_probs` is what the policy to be valued does at this row's `obs`.
        """
        optional = {"terminated": terminated, "truncated": truncated, "discount": discount}
        others = {"reward": reward, **optional, "episode": episode, "time": time}
        return self._send("events", key, obs, others, policy)

    @operation
    def resend(self, unsent: Unsent) -> Plan[Receipt]:
        """Send what an error left over, under its first keys, so that no row counts twice."""
        if not isinstance(unsent, Unsent) or not unsent._batches:
            raise InvalidRequest("There is nothing to resend. Pass the `unsent` of an error.")
        return (yield from self._deliver(Unsent(unsent._batches)))

    @operation
    def send_body(
        self, body: Body, content_type: str, *, events: bool = False, key: str | None = None
    ) -> Plan[Receipt]:
        """Apply a ready-made JSON, NDJSON, CSV or Arrow body, gzipped or not, as one batch."""
        if not isinstance(body, Body):
            raise InvalidRequest(f"A body is bytes, not {type(body).__name__}; encode or read it.")
        headers = {"Content-Type": content_type, "Idempotency-Key": idempotency_key(key)}
        if bytes(body[:2]) == b"\x1f\x8b":
            headers["Content-Encoding"] = "gzip"
        path = f"{self._path}/{'events' if events else 'transitions'}"
        return (yield from self._post(Call("POST", path, body=body, headers=headers)))

    @operation
    def push(self, /, file: LogFile, *, dry_run: bool = False, **options: Any) -> Plan[PushReport]:
        """Have the server read a log, as a path or bytes, with the options of `tdserve push`.

        `discount` allows creating the session. A file counts once, however often it is pushed.
        """
        call = file_call(f"{self._path}/push{'/preview' * dry_run}", file, options)
        report = report_of((yield from self._client._exchange(call)))
        self._warn(report.doubts)
        return report

    @operation
    def send_ndjson(self, lines: Iterable[Line] | AsyncIterable[Line]) -> Plan[Receipt]:
        """Feed transitions, as dicts or lines of JSON, down one request as they are produced.

        This route has no idempotency key, so it is never retried; `stream` is the safe way.
        """
        body: Iterator[bytes] | AsyncIterable[bytes]
        if isinstance(lines, str | bytes | Mapping):
            body = map(_line, [lines])
        elif isinstance(lines, Iterable):
            body = map(_line, lines)
        elif isinstance(lines, AsyncIterable) and isinstance(self, Awaiting):
            body = (_line(line) async for line in lines)
        else:
            raise InvalidRequest(f"This client cannot iterate over a {type(lines).__name__}.")
        headers = {"Content-Type": "application/x-ndjson"}
        call = Call("POST", f"{self._path}/stream", body=body, headers=headers)
        return Receipt._from_reply((yield from self._client._exchange(call, retries=0)))

    @operation
    def theta(self) -> Plan[Floats]:
        """The estimated weights."""
        return (yield from self._get(Estimate, "/theta")).theta

    @operation
    def estimate(self, *, offset: int = 0, limit: int | None = None) -> Plan[Estimate]:
        """The weights, or a range of them, with the last iterate and a table's labels."""
        return self._get(Estimate, "/theta", offset=offset, limit=limit)

    @operation
    def predict(
        self, obs: Any, *, action: Any = None, action_probs: Any = None, confidence: float = 0.95
    ) -> Plan[Prediction]:
        """The values of a batch of observations, or of one, with their intervals.

        With `actions`, give an `action` or `action_probs`: for each observation, or one for all.
        """
        beside = {"action": action, "action_probs": action_probs}
        return self._ask(Prediction, "/predict", confidence, obs, beside)

    @operation
    def aggregate(
        self,
        obs: Any,
        weights: Any = None,
        *,
        action: Any = None,
        action_probs: Any = None,
        confidence: float = 0.95,
    ) -> Plan[Aggregate]:
        """The mean of the observations' values, or their sum under `weights`, with its interval."""
        beside = {"weights": weights, "action": action, "action_probs": action_probs}
        return self._ask(Aggregate, "/aggregate", confidence, obs, beside)

    @operation
    def values(
        self,
        *,
        confidence: float = 0.95,
        sort: str = "state",
        search: str | None = None,
        offset: int = 0,
        limit: int | None = None,
    ) -> Plan[Values]:
        """A table's states, or with `actions` a row for each of those too: all, up to a `limit`.

        `sort` is `state`, `value` or `visits`, with `-` in front for descending order. `search`
        keeps the states whose label holds that text, in any case.
        """
        states: list[Any] = []
        while True:
            size = _STATES_A_PAGE if limit is None else min(limit - len(states), _STATES_A_PAGE)
            query = {"confidence": confidence, "sort": sort, "offset": offset, "limit": size}
            page = yield from self._get(Values, "/values", search=search, **query)
            states += page.states
            if page.next is None or len(states) == limit:
                raw = page.raw | {"states": [state.raw for state in states]}
                return replace(page, states=states, raw=raw)
            offset = page.next

    @operation
    def values_csv(
        self, *, confidence: float = 0.95, sort: str = "state", search: str | None = None
    ) -> Plan[bytes]:
        """A table's states as a CSV file: all, or those whose label holds `search`."""
        query = {"format": "csv", "confidence": confidence, "sort": sort, "search": search}
        return self._download("/values", **query)

    @operation
    def diagnostics(self) -> Plan[Diagnostics]:
        """Whether the estimate has converged, and what to do if not."""
        return self._get(Diagnostics, "/diagnostics")

    @operation
    def history(self) -> Plan[list[HistoryPoint]]:
        """The learning curve over the session's whole life."""
        return (yield from self._get(History, "/history")).points

    @operation
    def snapshot(self, *, key: str | None = None) -> Plan[Snapshot]:
        """Store the session's present state on the server."""
        headers = {"Idempotency-Key": idempotency_key(key)}
        call = Call("POST", f"{self._path}/snapshots", headers=headers)
        return (yield from self._client._fetch(Snapshot, call))

    @operation
    def snapshots(self) -> Plan[list[Snapshot]]:
        """The stored snapshots, newest first."""
        return (yield from self._get(SnapshotList, "/snapshots")).snapshots

    @operation
    def download(self, snapshot: Snapshot | str | None = None) -> Plan[bytes]:
        """A file for `Client.upload`: a stored snapshot, or else the session as it is now."""
        route = "/state" if snapshot is None else _snapshot_route(snapshot)
        return (yield from self._download(route))

    @operation
    def restore(self, snapshot: Snapshot | str, *, key: str | None = None) -> Plan[SessionInfo]:
        """Roll the session back to a stored snapshot."""
        headers = {"Idempotency-Key": idempotency_key(key)}
        call = Call("POST", f"{self._path}{_snapshot_route(snapshot)}/restore", headers=headers)
        return (yield from self._client._fetch(SessionInfo, call))

    @operation
    def delete_snapshot(self, snapshot: Snapshot | str, *, missing_ok: bool = False) -> Plan[None]:
        """Delete a stored snapshot."""
        yield from self._delete(self._path + _snapshot_route(snapshot), missing_ok)

    @operation
    def bookmarks(self) -> Plan[dict[str, str]]:
        """What producers have noted with the session, by name."""
        return (yield from self._get(BookmarkList, "/bookmarks")).bookmarks

    @operation
    def set_bookmark(self, name: str, value: str, *, previous: str | None = None) -> Plan[None]:
        """Set a bookmark, or raise `Conflict` if it does not hold `previous`."""
        if not (isinstance(name, str) and _NAME.fullmatch(name)):
            raise InvalidRequest(f"{name!r} is no bookmark's name. The rules are a session's.")
        move = {"value": value, "previous": previous}
        yield from self._client._exchange(
            Call.with_json("PUT", f"{self._path}/bookmarks/{name}", move)
        )

    def _get(self, kind: type[R], route: str, **params: Any) -> Plan[R]:
        return self._client._fetch(kind, Call("GET", self._path + route, params))

    def _ask(
        self, kind: type[R], route: str, confidence: float, obs: Any, beside: dict[str, Any]
    ) -> Plan[R]:
        given = {name: loaded(value, name) for name, value in beside.items() if value is not None}
        given = yield from self._labelled(given)
        query = Query(loaded(obs, "obs"), given, weighted=kind is Aggregate)
        if unheeded := (yield from self._unheeded(sorted(given.keys() - {"weights"}))):
            raise InvalidRequest(
                "The session was created without `actions`, so it has no value for an action. "
                f"Leave `{unheeded[0]}` out."
            )
        if query.has_names:
            reader = yield from self._reader()
            query.read(reader)
            self._warn(self._order_doubts(reader))
        return (yield from self._client._fetch(kind, query.call(self._path + route, confidence)))

    def _reader(self) -> Plan[Reader]:
        # Asked each time: the name may since have gone to a session with other features.
        return Reader((yield from self._get(SessionInfo, "")).config)

    def _asked(self) -> Plan[Asked | None]:
        """For checks that the server makes too, so a failure is left for the rows to meet."""
        try:
            reply = yield from self._client._exchange(Call("GET", self._path), retries=0)
            config = SessionInfo._from_reply(reply).config
        except TDServeError:
            return None
        return Asked.by(config) if config else None

    def _labelled(self, given: dict[str, Any]) -> Plan[dict[str, Any]]:
        names = [name for name, value in given.items() if is_numbered(name, value)]
        if not names:
            return given
        asked = Asked.by((yield from self._get(SessionInfo, "")).config)
        return given | {name: as_labelled(given[name], asked.actions) for name in names}

    def _unheeded(self, names: list[str]) -> Plan[list[str]]:
        """The keywords that the session would ignore. Unlike a frame's columns, they are meant."""
        if self._heeded.issuperset(names) or (asked := (yield from self._asked())) is None:
            return []
        self._heeded.update(name for name in names if not asked.ignores(name))
        return list(filter(asked.ignores, names))

    def _order_doubts(self, reader: Reader) -> list[str]:
        sent, order = self._sent_order, reader.positions.get("obs", [])
        if order == sent or sorted(order) != sorted(sent):
            return []
        return [
            f"The session takes columns by position. It was sent {listed(sent)}, and is now given "
            f"{listed(order)}. Keep one order, or create it with `names`."
        ]

    def _warn(self, doubts: Sequence[str]) -> None:
        """Once for each, since few callers read a receipt's notes."""
        for doubt in doubts:
            if doubt not in self._warned:
                self._warned.add(doubt)
                logging.getLogger("tdserve_client").warning("%s: %s", self.name, doubt)

    def _download(self, route: str, **params: Any) -> Plan[bytes]:
        return (yield from self._client._exchange(Call("GET", self._path + route, params))).content

    def _delete(self, path: str, missing_ok: bool) -> Plan[None]:
        try:
            yield from self._client._exchange(Call("DELETE", path))
        except NotFound as error:
            # After a lost reply, the retry finds that the first try did the work.
            if not (missing_ok or error.maybe_applied):
                raise

    def _send(
        self,
        route: Route,
        key: str | None,
        obs: Any,
        others: dict[str, Any],
        policy: Mapping[str, Any],
    ) -> Plan[Receipt]:
        policy = yield from self._labelled(keywords(route, policy))
        columns, doubts = gather(route, obs, **others, **policy)
        batch = Batch(columns, call_key(key), route=route)
        doubts += map(ignored, (yield from self._unheeded(list(policy))))
        return (yield from self._deliver(Unsent([batch]), doubts, is_new=key is None))

    def _deliver(
        self, unsent: Unsent, doubts: Sequence[str] = (), *, is_new: bool = False
    ) -> Plan[Receipt]:
        if named := [batch for batch in unsent._batches if with_names(batch.columns)]:
            doubts = [*doubts, *(yield from self._read_names(named, unsent))]
        self._warn(doubts)
        requests = Requests(unsent, self._path, self._client._max_batch_bytes, is_new=is_new)
        return (yield from deliver(requests, self._post, doubts))

    def _read_names(self, batches: list[Batch], unsent: Unsent) -> Plan[list[str]]:
        """Put each batch's named observations in the session's form. Returns doubts."""
        batch = batches[0]
        try:
            reader = yield from self._reader()
            for batch in batches:
                batch.columns = reader.batch(batch.columns)
        except TDServeError as error:
            if error.row is not None:
                error.row += batch.start - unsent._batches[0].start
            account(error, unsent)
            raise
        self._sent_order = self._sent_order or reader.positions.get("obs", [])
        return reader.doubts + self._order_doubts(reader)

    def _post(self, call: Call) -> Plan[Receipt]:
        return self._client._fetch(Receipt, call)


class Session(BaseSession, Blocking):
    """A handle on a session. Threads may share it."""

    def stream(
        self, *, batch_size: int = 16_384, interval: float = 0.2, max_buffer_bytes: int = 64 * _MIB
    ) -> Stream:
        """Take transitions or events one at a time, and send them in batches from a thread.

        A batch leaves at `batch_size` rows, or when its oldest row has waited `interval` seconds.
        `add` waits while the rows not yet applied take more than `max_buffer_bytes`.
        """
        return Stream(self, batch_size, interval, max_buffer_bytes)


class AsyncSession(BaseSession, Awaiting):
    """`Session` for asyncio: every method but `stream` is awaited."""

    def stream(
        self, *, batch_size: int = 16_384, interval: float = 0.2, max_buffer_bytes: int = 64 * _MIB
    ) -> AsyncStream:
        """As `Session.stream`, with a task in place of the thread."""
        return AsyncStream(self, batch_size, interval, max_buffer_bytes)


def _segment(text: str, what: str) -> str:
    # Checked here because a slash or `..` would send the request to another route.
    if not isinstance(text, str) or not _NAME.fullmatch(text):
        raise InvalidRequest(
            f"{text!r:.140} is not a {what}: that is up to 128 letters, digits, dots, dashes "
            "and underscores, starting with a letter or digit."
        )
    return text


def _snapshot_route(snapshot: Snapshot | str) -> str:
    identifier = snapshot.id if isinstance(snapshot, Snapshot) else snapshot
    return f"/snapshots/{_segment(identifier, 'snapshot id')}"


def _line(line: Line) -> bytes:
    if isinstance(line, str):
        line = line.encode()
    return (line.rstrip(b"\r\n") if isinstance(line, bytes) else to_json(line)) + b"\n"
