"""A stream's bookkeeping: what waits, when it is due, and what a failure leaves. No I/O."""

import time
from collections import deque
from collections.abc import Mapping
from functools import partial
from typing import Any

from tdserve_client.batches import idempotency_key
from tdserve_client.errors import Closed, InvalidData, InvalidRequest, TDServeError
from tdserve_client.piles import Pile
from tdserve_client.policy import Asked
from tdserve_client.policy_checks import checked_row
from tdserve_client.rows import Batch, Route, Unsent


class Outbox:
    def __init__(self, batch_size: int, interval: float, max_bytes: int) -> None:
        if not (batch_size >= 1 and interval >= 0 and max_bytes >= 1):
            raise InvalidRequest(
                "`batch_size` and `max_buffer_bytes` must be at least 1, and `interval` at least 0."
            )
        self._batch_size, self._interval, self._max_bytes = int(batch_size), interval, max_bytes
        self._key = idempotency_key()
        self._piles: deque[Pile] = deque()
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
        """Keep a copy of a row, and say whether the sender or the producer should look again."""
        if self.closed or self._reported:
            message = "The stream has ended and did not take this row. Open another."
            raise Closed(message) from self._failure
        pile = self._piles[-1] if self._piles else None
        if pile is None or pile.route != route or pile.rows == self._batch_size:
            pile = Pile(route)
        check = partial(checked_row, route, policy, self.asked) if policy or self.asked else None
        try:
            self._waiting_bytes += pile.add(row, check)
        except InvalidData as fault:
            fault.row = self.added
            raise
        if pile.rows == 1:
            self._piles.append(pile)
        self.added += 1
        if self._flying_bytes:  # the sender will look when it lands
            return self._waiting_bytes + self._flying_bytes > self._max_bytes
        return pile.rows == 1 or self._is_full() or self._failure is not None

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
        return self._failure is not None or (self.closed and not self._piles)

    def is_busy(self) -> bool:
        return bool(self._flying_bytes) or self.due_in() == 0

    def due_in(self) -> float | None:
        """The seconds until a batch should leave; None while there is no row."""
        if not self._piles:
            return None
        if self._is_full() or self._wanted > self._taken:
            return 0
        return min(max(0, self._piles[0].begun_at + self._interval - time.monotonic()), 3600)

    def _is_full(self) -> bool:
        # Half the buffer, so that one half fills while the other is on its way.
        rows = self.added - self._taken
        return rows >= self._batch_size or 2 * self._waiting_bytes >= self._max_bytes

    def take(self) -> Unsent:
        """The next batch. Sending empties it, so it always holds just what is still unsent."""
        self._flying = Unsent([self._cut()])
        return self._flying

    def _cut(self) -> Batch:
        pile = self._piles.popleft()
        self._flying_bytes = pile.nbytes
        self._waiting_bytes -= pile.nbytes
        self._taken += pile.rows
        return Batch(pile.columns(), self._key, start=self._taken - pile.rows, route=pile.route)

    def land(self, failure: BaseException | None) -> None:
        self._flying_bytes, self._failure = 0, failure
        self.accepted = self._taken - len(self._flying)

    def _unsent(self) -> Unsent:
        """After a failure, every row that is not known to be applied."""
        while self._piles:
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
