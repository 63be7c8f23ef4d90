"""Sending rows in as many requests as it takes, each exactly once.

A request's idempotency key follows from the call's key and the number of its first row. So when
rows are sent again, each request is either known to the server or new to it; and if the rows or
their cuts have changed, the server refuses the first that differs. None is counted twice.
"""

import re
import uuid
from collections.abc import Callable, Sequence
from copy import deepcopy
from dataclasses import replace
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from tdserve_client import arrow, ipc
from tdserve_client.calls import Call
from tdserve_client.columns import weigh
from tdserve_client.errors import InvalidData, InvalidRequest, TDServeError, TooLarge
from tdserve_client.results import Receipt
from tdserve_client.rows import Batch, Frame, Records, SparseRows
from tdserve_client.rows import Unsent as Unsent
from tdserve_client.transport import Plan

# A caller's key may have been used with any release, so its rows must always be cut at this size.
BATCH_BYTES = 8 * 2**20
# Under a key of our own they are first tried in larger batches, which is quicker. That key is
# handed out if the call is interrupted, so it names the size.
_LARGE_BATCH_BYTES, _LARGE_PREFIX = 32 * 2**20, "tdserve_32MiB_"

Post = Callable[[Call], Plan[Receipt]]


def idempotency_key(key: str | None = None) -> str:
    """The caller's key, checked, or a new one."""
    if key is None:
        return uuid.uuid4().hex
    if not isinstance(key, str) or not re.fullmatch(r"[!-~]([ -~]{0,253}[!-~])?", key):
        raise InvalidRequest(
            "An idempotency key is 1 to 255 printable ASCII characters, with no space at its ends."
        )
    return key


def call_key(key: str | None = None) -> str:
    """As `idempotency_key`, for rows that may take several requests."""
    return _LARGE_PREFIX + idempotency_key() if key is None else idempotency_key(key)


class _Request(NamedTuple):
    call: Call
    faults: dict[str, InvalidData]


class Requests:
    """The requests for unsent rows, each cut and encoded when it is first needed."""

    def __init__(self, unsent: Unsent, path: str, max_bytes: int | None, *, is_new: bool) -> None:
        """`is_new` says that no request was ever made under the rows' key."""
        self.unsent, self._queue = unsent, unsent._batches
        self._path, self._is_new = path, is_new
        self._usual_bytes = self._max_bytes = max_bytes or BATCH_BYTES
        if max_bytes is None and self._queue[0].call_key.startswith(_LARGE_PREFIX):
            self._max_bytes = _LARGE_BATCH_BYTES
        self._early: _Request | None = None

    def first(self) -> _Request:
        request, self._early = self._early or self._make(0), None
        return request

    def recut(self, error: BaseException) -> bool:
        """Cut up the first batch after its failure, if smaller ones may fare better.

        A key that is taken may be one under which an earlier call sent those smaller ones.
        """
        if not isinstance(error, TDServeError):
            return False
        self._early, batch = None, self._queue[0]
        parts = _parts(batch, self._usual_bytes)
        is_crowded = self._is_new and error.code == "busy" and not error.maybe_applied
        if parts > 1 and (is_crowded or isinstance(error, TooLarge)):
            self._max_bytes = self._usual_bytes
        elif isinstance(error, TooLarge):
            parts = min(len(batch), 2)
        elif error.code != "idempotency_key_reused":
            return False
        if parts > 1:
            self._split(0, parts)
        return parts > 1

    def _second(self) -> Call:
        self._early = self._make(1)
        return self._early.call

    def _make(self, place: int) -> _Request:
        batch = self._queue[place]
        # The server may know a batch in doubt by its present cut.
        while not batch.maybe_applied and (parts := _parts(batch, self._max_bytes)) > 1:
            self._split(place, parts)
            batch = self._queue[place]
        body, faults = arrow.encode(batch.columns, batch.route)
        headers = {"Content-Type": ipc.MEDIA_TYPE, "Idempotency-Key": batch.key}
        call = Call("POST", f"{self._path}/{batch.route}", body=body, headers=headers)
        if self._is_new and self._max_bytes > self._usual_bytes:
            call.can_shrink = _parts(batch, self._usual_bytes) > 1
        if len(self._queue) > place + 1:
            call.following = self._second
        return _Request(call, faults)

    def _split(self, place: int, parts: int) -> None:
        pieces = self._queue[place].split(parts)
        del self._queue[place]
        for piece in reversed(pieces):
            self._queue.insert(place, piece)


def _parts(batch: Batch, max_bytes: int) -> int:
    return min(len(batch), -(-sum(map(weigh, batch.columns.values())) // max_bytes))


def deliver(requests: Requests, post: Post, notes: Sequence[str]) -> Plan[Receipt]:
    """Send the rows in order, taking each batch out of `unsent` once the server has it."""
    queue = requests.unsent._batches
    receipts: list[Receipt] = []
    while queue:
        try:
            receipts.append((yield from _post(requests.first(), post)))
        except BaseException as error:
            if not requests.recut(error):
                account(error, requests.unsent)
                raise
        else:
            queue.popleft()
    return replace(
        receipts[-1],
        accepted=sum(receipt.accepted for receipt in receipts),
        duplicate=all(receipt.duplicate for receipt in receipts),
        notes=list(dict.fromkeys(chain(notes, *(receipt.notes for receipt in receipts)))),
    )


def _post(request: _Request, post: Post) -> Plan[Receipt]:
    try:
        return (yield from post(request.call))
    except InvalidRequest as error:
        if error.column in request.faults:
            raise request.faults[error.column] from None
        raise


def account(error: BaseException, unsent: Unsent) -> None:
    """Tell the caller how far the rows got, in the caller's own row numbers."""
    batch = unsent._batches[0]
    if not isinstance(error, TDServeError):  # such as an interrupt or a cancellation
        batch.maybe_applied = True
        error.add_note(
            f"tdserve has the first {batch.start:,} rows, and perhaps the next {len(batch):,}. "
            f"Sending the same rows with key={batch.call_key!r} applies only what is missing."
        )
        return
    batch.maybe_applied = error.maybe_applied = batch.maybe_applied or error.maybe_applied
    # The caller may now refill a buffer, and a retry must have the very same body.
    batch.columns = {name: _own(column) for name, column in batch.columns.items()}
    if error.row is not None:
        error.row += batch.start
    error.accepted, error.unsent = batch.start, unsent
    doubt = f", and perhaps the next {len(batch):,}" if batch.maybe_applied else ""
    error.add_note(
        f"tdserve has the first {batch.start:,} rows{doubt}. "
        "The rest are in this error's `unsent`, for `session.resend`."
    )


def _own(column: Any) -> Any:
    if isinstance(column, SparseRows):
        start, stop = column.indptr[0], column.indptr[-1]
        entries = (column.indices[start:stop].copy(), column.values[start:stop].copy())
        return SparseRows(column.indptr - start, *entries)
    if isinstance(column, Records):
        return Records({name: _own(part) for name, part in column.fields.items()})
    if isinstance(column, Frame):
        return column  # no request has been made of it
    if isinstance(column, np.ndarray):
        return column.copy()
    try:
        return [deepcopy(c) if isinstance(c, np.ndarray | list | dict) else c for c in column]
    except Exception:  # what cannot be copied was not sent either
        return column
