"""What a route is handed: the worker's parts, once the caller has been let in."""

from contextlib import AbstractAsyncContextManager
from dataclasses import dataclass
from typing import Annotated

from fastapi import Depends, Header, Path, Query, Request
from fastapi.openapi.models import HTTPBearer
from fastapi.security.base import SecurityBase

from tdserve.api.access import authorize
from tdserve.api.bodies import Intake
from tdserve.api.settings import Settings
from tdserve.formats import Body
from tdserve.sessions.registry import Registry


@dataclass(frozen=True, slots=True)
class Worker:
    settings: Settings
    sessions: Registry
    intake: Intake


@dataclass(frozen=True, slots=True)
class Call:
    request: Request
    sessions: Registry
    intake: Intake

    @property
    def content_type(self) -> str | None:
        return self.request.headers.get("content-type")

    def body(self, limit: str = "max_body_bytes") -> AbstractAsyncContextManager[Body]:
        return self.intake.whole(self.request, limit)


class _Gate(SecurityBase):
    def __init__(self, scheme_name: str, description: str, *, write: bool) -> None:
        self.scheme_name = scheme_name
        self.model = HTTPBearer(description=description)
        self._write = write

    async def __call__(self, request: Request) -> Call:
        worker: Worker = request.state.worker
        authorize(worker.settings, request.headers, write=self._write)
        return Call(request, worker.sessions, worker.intake)


_READ = _Gate("ReadKey", "`TDSERVE_READ_KEY` or `TDSERVE_API_KEY`, where one is set.", write=False)
_WRITE = _Gate("ApiKey", "`TDSERVE_API_KEY`, where it is set.", write=True)

Reader = Annotated[Call, Depends(_READ)]
Writer = Annotated[Call, Depends(_WRITE)]

NAME_CHARACTERS = "[A-Za-z0-9._-]"

Name = Annotated[
    str,
    Path(
        pattern=f"^[A-Za-z0-9]{NAME_CHARACTERS}{{0,127}}$",
        description="The session's name.",
        examples=["demo"],
    ),
]
IdempotencyKey = Annotated[
    str | None,
    Header(
        alias="Idempotency-Key",
        min_length=1,
        max_length=255,
        description="Any text that is unique to this request. It makes a retry safe.",
    ),
]
Confidence = Annotated[float, Query(gt=0, lt=1, description="The intervals' coverage.")]
Offset = Annotated[int, Query(ge=0, le=2**53, description="How many to skip.")]
