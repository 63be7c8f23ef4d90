"""Send transitions."""

from contextlib import aclosing

from tdserve import errors
from tdserve.api import metrics
from tdserve.api.context import Name, Writer
from tdserve.api.direct import DirectRoute
from tdserve.api.reference import LOADS, STREAM_BODY, TRANSITIONS_BODY, documented, new_router
from tdserve.sessions.ingestion import Write
from tdserve.sessions.replies import Receipt, StreamReceipt
from tdserve.sessions.streaming import Stream

router = new_router("Transitions", prefix="/v1/sessions/{name}")

_LEARNS = (*LOADS, errors.InvalidData, errors.TableFull, errors.Diverged)


async def send_transitions(call: Writer, name: Name) -> Receipt:
    """One batch, applied whole and in order or not at all. The reply comes once it is on disk."""
    async with call.body() as body:
        receipt = await call.sessions.ingest(name, Write(body, call.content_type, call.key))
    if receipt.duplicate:
        metrics.DUPLICATES.inc()
    else:
        metrics.TRANSITIONS.inc(receipt.accepted)
    return receipt


router.add_api_route(
    "/transitions",
    send_transitions,
    methods=["POST"],
    route_class_override=DirectRoute,
    **documented(*_LEARNS, errors.KeyReused, body=TRANSITIONS_BODY, keyed=True),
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
