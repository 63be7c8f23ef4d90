"""A stream's bookkeeping: what waits, when it is due, and what a failure leaves. No I/O."""

import time
from collections import deque
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from tdserve_client.batches import idempotency_key
from tdserve_client.columns import detached, tag, weigh_cell
from tdserve_client.errors import Closed, InvalidData, InvalidRequest, TDServeError
from tdserve_client.policy import Asked, checked_row
from tdserve_client.rows import OPTIONAL, Batch, Route, Unsent

# A row's columns, each with the function that copies its cell.
_COLUMNS: dict[str, Callable[[Any], Any]] = {
    **dict.fromkeys(("obs", "reward", "next_obs", "terminated"), detached),
    "truncated": lambda cell: False if cell in (False, None) else detached(cell),
    "discount": detached,
    **dict.fromkeys(("episode", "time"), lambda cell: detached(tag(cell))),
}
_ROW_OVERHEAD_BYTES = 500  # Python's objects round the numbers


class Row(NamedTuple):
    route: Route
    cells: list[Any]
    policy: Mapping[str, Any]
    nbytes: int
    added_at: float


class Outbox:
    def __init__(self, batch_size: int, interval: float, max_bytes: int) -> None:
        if not (batch_size >= 1 and interval >= 0 and max_bytes >= 1):
            raise InvalidRequest(
                "`batch_size` and `max_buffer_bytes` must be at least 1, and `interval` at least 0."
            )
        self._batch_size, self._interval, self._max_bytes = int(batch_size), interval, max_bytes
        self._key = idempotency_key()
        self._rows: deque[Row] = deque()
        self._waiting_bytes = self._flying_bytes = 0
        self._flying = Unsent([])
        self._taken = 0
        self._wanted = 0
        self._failure: BaseException | None = None
        self._reported = False
        self.added = self.accepted = 0
        self.closed = False
        self.asked: Asked | None = None
        self.has_asked = False
        """Whether the session's settings were sought, as they are for the first row of a policy."""

    def put(self, route: Route, row: tuple[Any, ...], policy: Mapping[str, Any]) -> bool:
        """Keep a copy of a row's `_COLUMNS`, and say whether the sender should look again."""
        if self.closed or self._reported:
            message = "The stream has ended and did not take this row. Open another."
            raise Closed(message) from self._failure
        cells = []
        try:
            for copy, cell in zip(_COLUMNS.values(), row, strict=True):
                cells.append(copy(cell))
        except (TypeError, ValueError, RuntimeError) as error:
            name = list(_COLUMNS)[len(cells)]
            detail = f"`{name}` is not the value of one row: {error}"
            raise InvalidData(detail, row=self.added, column=name) from None
        nbytes = weigh_cell(cells[0]) + weigh_cell(cells[2]) + _ROW_OVERHEAD_BYTES
        if policy or self.asked:
            try:
                policy = checked_row(route, policy, cells[3], cells[4], self.asked)
            except InvalidData as fault:
                fault.row = self.added
                raise
            nbytes += sum(map(weigh_cell, policy.values()))
        self._rows.append(Row(route, cells, policy, nbytes, time.monotonic()))
        self._waiting_bytes += nbytes
        self.added += 1
        return len(self._rows) == 1 or (self._is_full() and not self._flying_bytes)

    def has_room(self) -> bool:
        held = self._waiting_bytes + self._flying_bytes
        return held <= self._max_bytes or self._failure is not None

    def hurry(self) -> int:
        """Make every row so far due, and return their count."""
        self._wanted = self.added
        return self.added

    def has_settled(self, count: int) -> bool:
        return self._failure is not None or self.accepted >= count

    def is_finished(self) -> bool:
        return self._failure is not None or (self.closed and not self._rows)

    def is_busy(self) -> bool:
        return bool(self._flying_bytes) or self.due_in() == 0

    def due_in(self) -> float | None:
        """The seconds until a batch should leave; None while there is no row."""
        if not self._rows:
            return None
        if self._is_full() or self._wanted > self._taken:
            return 0
        return min(max(0, self._rows[0].added_at + self._interval - time.monotonic()), 3600)

    def _is_full(self) -> bool:
        # Half the buffer, so that one half fills while the other is on its way.
        return len(self._rows) >= self._batch_size or 2 * self._waiting_bytes >= self._max_bytes

    def take(self) -> Unsent:
        """The next batch. Sending empties it, so it always holds just what is still unsent."""
        self._flying = Unsent([self._cut()])
        return self._flying

    def _cut(self) -> Batch:
        """The leading rows, as far as they go to one route."""
        route = self._rows[0].route
        rows: list[Row] = []
        while self._rows and self._rows[0].route == route and len(rows) < self._batch_size:
            rows.append(self._rows.popleft())
        cells = zip(*(row.cells for row in rows), strict=True)
        columns: dict[str, Any] = dict(zip(_COLUMNS, map(list, cells), strict=True))
        for name, absent in OPTIONAL.items():
            if all(cell is absent for cell in columns[name]):
                del columns[name]
        if route == "events":
            del columns["next_obs"]
        for name in dict.fromkeys(name for row in rows for name in row.policy):
            columns[name] = [row.policy.get(name) for row in rows]
        self._flying_bytes = sum(row.nbytes for row in rows)
        self._waiting_bytes -= self._flying_bytes
        self._taken += len(rows)
        return Batch(columns, self._key, start=self._taken - len(rows), route=route)

    def land(self, failure: BaseException | None) -> None:
        self._flying_bytes, self._failure = 0, failure
        self.accepted = self._taken - len(self._flying)

    def _unsent(self) -> Unsent:
        """After a failure, every row that is not known to be applied."""
        while self._rows:
            self._flying._batches.append(self._cut())
        return self._flying

    def raise_failure(self, *, again: bool = True) -> None:
        if self._failure is None or (self._reported and not again):
            return
        self._reported = True
        error = self._failure
        if not isinstance(error, TDServeError):
            error = Closed(f"The stream's sender was stopped by {error!r}.")
            error.__cause__, error.maybe_applied = self._failure, True
        error.unsent, error.accepted = self._unsent(), self.accepted
        raise error
