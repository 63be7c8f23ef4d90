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
from typing import Any

import numpy as np

from tdserve_client import arrow, ipc
from tdserve_client.columns import weigh
from tdserve_client.errors import InvalidRequest, TDServeError, TooLarge
from tdserve_client.results import Receipt
from tdserve_client.rows import Batch, Frame, Records, Route, SparseRows
from tdserve_client.rows import Unsent as Unsent
from tdserve_client.transport import Plan


def idempotency_key(key: str | None = None) -> str:
    """The caller's key, checked, or a new one."""
    if key is None:
        return uuid.uuid4().hex
    if not isinstance(key, str) or not re.fullmatch(r"[!-~]([ -~]{0,253}[!-~])?", key):
        raise InvalidRequest(
            "An idempotency key is 1 to 255 printable ASCII characters, with no space at its ends."
        )
    return key


Post = Callable[[Route, list[memoryview], dict[str, str]], Plan[Receipt]]


def deliver(unsent: Unsent, post: Post, max_bytes: int, notes: Sequence[str]) -> Plan[Receipt]:
    """Send the rows in order, taking each batch out of `unsent` once the server has it."""
    queue = unsent._batches
    receipts: list[Receipt] = []
    while queue:
        batch = queue[0]
        parts = min(len(batch), -(-sum(map(weigh, batch.columns.values())) // max_bytes))
        if parts <= 1:
            try:
                receipts.append((yield from _post(batch, post)))
            except BaseException as error:
                if not isinstance(error, TooLarge) or len(batch) <= 1:
                    account(error, unsent)
                    raise
                parts = 2
        queue.popleft()
        if parts > 1:
            queue.extendleft(reversed(batch.split(parts)))
    return replace(
        receipts[-1],
        accepted=sum(receipt.accepted for receipt in receipts),
        duplicate=all(receipt.duplicate for receipt in receipts),
        notes=list(dict.fromkeys(chain(notes, *(receipt.notes for receipt in receipts)))),
    )


def _post(batch: Batch, post: Post) -> Plan[Receipt]:
    body, faults = arrow.encode(batch.columns, batch.route)
    headers = {"Content-Type": ipc.MEDIA_TYPE, "Idempotency-Key": batch.key}
    try:
        return (yield from post(batch.route, body, headers))
    except InvalidRequest as error:
        if error.column in faults:
            raise faults[error.column] from None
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
