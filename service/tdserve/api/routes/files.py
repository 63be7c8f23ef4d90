"""A log as it is, read as `tdserve push` reads it."""

from typing import Annotated

from fastapi import Query

from tdserve import errors
from tdserve.api.context import Name, Reader, Writer
from tdserve.api.push_query import PushQuery
from tdserve.api.reference import LOADS, LOG_FILE, documented, new_router
from tdserve.limits import Limits
from tdserve.uploads.report import PushReport

router = new_router("Files", prefix="/v1")

_REFUSALS = (errors.InvalidData, errors.SessionExists, errors.TableFull, *LOADS)


@router.post("/sessions/{name}/push/preview", **documented(*_REFUSALS, body=LOG_FILE))
async def preview_file(
    call: Writer, name: Name, query: Annotated[PushQuery, Query()]
) -> PushReport:
    """Checks the whole file, and changes nothing.

    Once the first rows can be shown, a fault is a `refusal` beside them, and not an error.
    """
    return await call.uploads.push(call.request, name, query, dry_run=True)


@router.post(
    "/sessions/{name}/push",
    **documented(*_REFUSALS, errors.KeyReused, errors.Diverged, body=LOG_FILE),
)
async def push_file(call: Writer, name: Name, query: Annotated[PushQuery, Query()]) -> PushReport:
    """Checks the whole file, creates the session if `discount` is given, and learns the rows.

    Safe to repeat: a file counts once, and a push that was cut short goes on.
    """
    return await call.uploads.push(call.request, name, query, dry_run=False)


@router.get("/limits", **documented())
async def get_limits(call: Reader) -> Limits:
    """How much this server accepts. A file may have `max_body_bytes`, packed and unpacked."""
    return call.uploads.limits
