"""Where producers have got to."""

from typing import Annotated

from fastapi import Path

from tdserve import errors
from tdserve.api.context import NAME_PATTERN, Name, Reader, Writer
from tdserve.api.reference import BOOKMARK_BODY, LOADS, documented, new_router
from tdserve.sessions import marking
from tdserve.sessions.replies import BookmarkList

router = new_router("Bookmarks", prefix="/v1/sessions/{name}/bookmarks")

Bookmark = Annotated[
    str,
    Path(alias="id", pattern=NAME_PATTERN, description="The bookmark's name.", examples=["orders"]),
]


@router.get("", **documented(*LOADS))
async def list_bookmarks(call: Reader, name: Name) -> BookmarkList:
    """They are part of the session, and travel in its snapshots."""
    return await call.sessions.run(name, marking.list_all)


@router.put(
    "/{id}", status_code=204, **documented(*LOADS, errors.BookmarkMoved, body=BOOKMARK_BODY)
)
async def set_bookmark(call: Writer, name: Name, bookmark: Bookmark) -> None:
    """Sets it only if it holds `previous`. Safe to repeat."""
    async with call.body() as body:
        await call.sessions.run(name, marking.move, bookmark, body)
