"""Create, list, describe and delete sessions."""

from typing import Annotated

from fastapi import Query, Response

from tdserve import errors
from tdserve.api.context import NAME_CHARACTERS, Name, Reader, Writer
from tdserve.api.reference import CONFIG_BODY, documented, new_router
from tdserve.sessions import catalogue
from tdserve.sessions.replies import SessionInfo, SessionPage

router = new_router("Sessions", prefix="/v1/sessions")


@router.get("", **documented())
async def list_sessions(
    call: Reader,
    limit: Annotated[int, Query(ge=1, le=1000, description="The page's size.")] = 100,
    after: Annotated[
        str,
        Query(pattern=f"^{NAME_CHARACTERS}{{0,128}}$", description="The last page's `next`."),
    ] = "",
    search: Annotated[
        str,
        Query(pattern=r"^[^\x00]{0,128}$", description="Text that a name holds, in any case."),
    ] = "",
) -> SessionPage:
    """One page of sessions, in the order of their names."""
    return await call.sessions.offload(catalogue.page, call.sessions.store, after, limit, search)


@router.put(
    "/{name}",
    **documented(
        errors.SessionExists,
        errors.LimitExceeded,
        body=CONFIG_BODY,
        replies={
            200: {"description": "It exists, with the same settings."},
            201: {"description": "Created.", "model": SessionInfo},
        },
    ),
)
async def create_session(call: Writer, name: Name, response: Response) -> SessionInfo:
    """Safe to repeat. Where the session exists with other settings, the error names them."""
    async with call.body() as body:
        info, created = await call.sessions.run(name, catalogue.create, body)
    response.status_code = 201 if created else 200
    return info


@router.get("/{name}", **documented(errors.SessionNotFound))
async def get_session(call: Reader, name: Name) -> SessionInfo:
    """Its settings and its count of transitions."""
    return await call.sessions.offload(catalogue.describe, call.sessions.store, name)


@router.delete("/{name}", status_code=204, **documented(errors.SessionNotFound))
async def delete_session(call: Writer, name: Name) -> None:
    """Removes the session with its snapshots and its idempotency keys."""
    await call.sessions.run(name, catalogue.delete)
