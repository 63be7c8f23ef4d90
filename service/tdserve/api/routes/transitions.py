"""Send transitions."""

from fastapi import APIRouter

from tdserve import errors
from tdserve.api import metrics
from tdserve.api.context import IdempotencyKey, Name, Writer
from tdserve.api.reference import LOADS, STREAM_BODY, TRANSITIONS_BODY, documented
from tdserve.sessions.ingestion import Write, hash_key
from tdserve.sessions.replies import Receipt, StreamReceipt
from tdserve.sessions.streaming import Stream

router = APIRouter(prefix="/v1/sessions/{name}", tags=["Transitions"])

_LEARNS = (*LOADS, errors.InvalidData, errors.TableFull, errors.Diverged)


@router.post("/transitions", **documented(*_LEARNS, errors.KeyReused, body=TRANSITIONS_BODY))
async def send_transitions(call: Writer, name: Name, key: IdempotencyKey = None) -> Receipt:
    """One batch, applied whole and in order or not at all. The reply comes once it is on disk."""
    async with call.body() as body:
        receipt = await call.sessions.ingest(name, Write(body, call.content_type, hash_key(key)))
    if receipt.duplicate:
        metrics.DUPLICATES.inc()
    else:
        metrics.TRANSITIONS.inc(receipt.accepted)
    return receipt


@router.post("/stream", **documented(*_LEARNS, errors.ShuttingDown, body=STREAM_BODY))
async def stream_transitions(call: Writer, name: Name) -> StreamReceipt:
    """NDJSON of any length, applied as it arrives.

    It is not atomic: the reply, or the error, has `accepted`, the number of leading rows applied.
    """
    if "idempotency-key" in call.request.headers:
        raise errors.InvalidRequest(
            "A stream is not atomic, so an Idempotency-Key cannot make its retry safe. "
            "Drop the header, or send batches to …/transitions."
        )
    stream = Stream(call.sessions, name, on_applied=metrics.TRANSITIONS.inc)
    return await stream.consume(call.intake.pieces(call.request))
