"""Send transitions, or the events that they are made from."""

from contextlib import aclosing
from typing import cast

from tdserve import errors
from tdserve.api import metrics
from tdserve.api.context import Call, Name, Writer
from tdserve.api.direct import DirectRoute
from tdserve.api.reference import (
    EVENTS_BODY,
    LOADS,
    STREAM_BODY,
    TRANSITIONS_BODY,
    documented,
    new_router,
)
from tdserve.sessions.ingestion import Write
from tdserve.sessions.replies import EventReceipt, Receipt, StreamReceipt
from tdserve.sessions.streaming import Stream

router = new_router("Transitions", prefix="/v1/sessions/{name}")

_LEARNS = (*LOADS, errors.InvalidData, errors.TableFull, errors.Diverged)


async def send_transitions(call: Writer, name: Name) -> Receipt:
    """One batch, applied whole and in order or not at all. The reply comes once it is on disk."""
    return await _write(call, name, events=False)


async def send_events(call: Writer, name: Name) -> EventReceipt:
    """Rows that say only what just happened. Each is paired with the next of its `episode`.

    A row's reward goes with the step that leaves it. A terminated row is a transition at once, and
    a truncated one is only a next observation. The batch is applied whole or not at all.
    """
    return cast("EventReceipt", await _write(call, name, events=True))


async def _write(call: Call, name: str, *, events: bool) -> Receipt:
    async with call.body() as body:
        receipt = await call.sessions.ingest(name, Write(body, call.content_type, call.key, events))
    if receipt.duplicate:
        metrics.DUPLICATES.inc()
    else:
        metrics.TRANSITIONS.inc(
            receipt.completed if isinstance(receipt, EventReceipt) else receipt.accepted
        )
    return receipt


for path, endpoint, body in (
    ("/transitions", send_transitions, TRANSITIONS_BODY),
    ("/events", send_events, EVENTS_BODY),
):
    router.add_api_route(
        path,
        endpoint,
        methods=["POST"],
        route_class_override=DirectRoute,
        **documented(*_LEARNS, errors.KeyReused, body=body, keyed=True),
    )


@router.post("/stream", **documented(*_LEARNS, body=STREAM_BODY))
async def stream_transitions(call: Writer, name: Name) -> StreamReceipt:
    """NDJSON of any length, applied as it arrives.

    It is not atomic: the reply, or the error, has `accepted`, the number of leading rows applied.
    """
    if call.key:
        raise errors.InvalidRequest(
            "A stream is not atomic, so an Idempotency-Key cannot make its retry safe. "
            "Drop the header, or send batches to …/transitions."
        )
    if any(kind in (call.content_type or "") for kind in ("csv", "arrow")):
        raise errors.UnsupportedMediaType("A stream is NDJSON. Send this body to …/transitions.")
    stream = Stream(call.sessions, name, on_applied=metrics.TRANSITIONS.inc)
    async with aclosing(call.intake.lines(call.request)) as lines:
        return await stream.consume(lines)
