"""Take, move and restore whole sessions."""

from functools import partial
from typing import Annotated

from fastapi import Path, Query, Response

from tdserve import errors
from tdserve.api.context import Call, Name, Reader, Writer
from tdserve.api.reference import FILE, FILE_TYPE, LOADS, documented, new_router
from tdserve.api.sending import Sent
from tdserve.sessions import snapshots
from tdserve.sessions.lanes import Reply
from tdserve.sessions.replies import SessionInfo, SnapshotInfo, SnapshotList

router = new_router("Snapshots", prefix="/v1/sessions/{name}")

SnapshotId = Annotated[
    str,
    Path(
        alias="id",
        pattern=r"^[^\x00]{1,128}$",
        description="The snapshot's id.",
        examples=["9f2c4e1ab07d3358"],
    ),
]

_FINDS = (errors.SessionNotFound, errors.SnapshotNotFound)
_DOWNLOAD = {200: {"description": "The snapshot file.", "content": FILE}}


@router.post("/snapshots", status_code=201, **documented(*LOADS, keyed=True))
async def take_snapshot(call: Writer, name: Name) -> SnapshotInfo:
    """Stores the whole session as it is now, and changes nothing in it."""
    return await call.sessions.run(name, snapshots.take, call.key)


@router.get("/snapshots", **documented(errors.SessionNotFound))
async def list_snapshots(call: Reader, name: Name) -> SnapshotList:
    """The session's stored snapshots."""
    return await call.sessions.offload(snapshots.list_all, call.sessions.store, name)


@router.get("/snapshots/{id}", response_class=Response, **documented(*_FINDS, replies=_DOWNLOAD))
async def download_snapshot(call: Reader, name: Name, snapshot: SnapshotId) -> Response:
    """The file, which `PUT …/state` takes on any server."""
    sessions, which = call.sessions, (call.sessions.store, name, snapshot)
    row = await sessions.offload(snapshots.find, *which)
    fetch = partial(sessions.offload, snapshots.download, *which)
    file = await sessions.downloads.get((name, row), row.size, fetch)
    return _attachment(call, file, f"{name}-{snapshot}")


@router.delete("/snapshots/{id}", status_code=204, **documented(*_FINDS))
async def delete_snapshot(call: Writer, name: Name, snapshot: SnapshotId) -> None:
    """Removes the snapshot, and leaves the session as it is."""
    await call.sessions.offload(call.sessions.store.delete_snapshot, name, snapshot)


@router.post(
    "/snapshots/{id}/restore",
    **documented(*_FINDS, errors.InvalidSnapshot, errors.LimitExceeded, keyed=True),
)
async def restore_snapshot(call: Writer, name: Name, snapshot: SnapshotId) -> SessionInfo:
    """Rolls the session back, idempotency keys and all. Its other snapshots stay."""
    return await call.sessions.run(name, snapshots.restore, snapshot, call.key)


@router.get("/state", response_class=Response, **documented(*LOADS, replies=_DOWNLOAD))
async def download_state(call: Reader, name: Name) -> Response:
    """The session as a snapshot file, without storing one."""
    stamp, size = await call.sessions.run(name, snapshots.outline)
    fetch = partial(call.sessions.run, name, snapshots.export)
    file = await call.sessions.downloads.get((name, stamp), size, fetch)
    return _attachment(call, file, name)


@router.put(
    "/state",
    **documented(
        errors.SessionExists,
        errors.SessionNotFound,
        errors.InvalidSnapshot,
        errors.LimitExceeded,
        body=FILE,
        keyed=True,
        replies={
            200: {"description": "Replaced."},
            201: {"description": "Created.", "model": SessionInfo},
        },
    ),
)
async def upload_state(
    call: Writer,
    name: Name,
    response: Response,
    replace: Annotated[bool, Query(description="Overwrite a session of this name.")] = False,
) -> SessionInfo:
    """Creates the session from a snapshot file, which also forks and moves sessions."""
    async with call.body(limit="max_snapshot_bytes") as body:
        info, created = await call.sessions.run(name, snapshots.upload, body, replace, call.key)
    response.status_code = 201 if created else 200
    return info


def _attachment(call: Call, file: Reply, stem: str) -> Response:
    disposition = f'attachment; filename="{stem}.tdserve"'
    return Sent(file, call.sessions.lanes, FILE_TYPE, {"Content-Disposition": disposition})
