"""What a route is handed: the worker's parts, once the caller has been let in."""

from contextlib import AbstractAsyncContextManager
from dataclasses import dataclass
from typing import Annotated

from fastapi import Depends, Path, Query, Request, Response
from fastapi.openapi.models import HTTPBearer
from fastapi.security.base import SecurityBase

from tdserve.api.access import authorize
from tdserve.api.bodies import Intake
from tdserve.api.sending import Sent
from tdserve.api.settings import Settings
from tdserve.api.uploading import Uploads
from tdserve.errors import InvalidRequest
from tdserve.formats import Body
from tdserve.sessions.answers import Question
from tdserve.sessions.ingestion import hash_key
from tdserve.sessions.registry import Registry

LONGEST_KEY = 255


@dataclass(frozen=True, slots=True)
class Worker:
    settings: Settings
    sessions: Registry
    intake: Intake
    uploads: Uploads


@dataclass(frozen=True, slots=True)
class Call:
    request: Request
    sessions: Registry
    intake: Intake
    uploads: Uploads

    @property
    def content_type(self) -> str | None:
        return self.request.headers.get("content-type")

    @property
    def key(self) -> bytes | None:
        """The `Idempotency-Key`, hashed."""
        text = self.request.headers.get("idempotency-key")
        if text is not None and not 0 < len(text) <= LONGEST_KEY:
            raise InvalidRequest(f"An Idempotency-Key has 1 to {LONGEST_KEY} characters.")
        return hash_key(text)

    def body(self, limit: str = "max_body_bytes") -> AbstractAsyncContextManager[Body]:
        return self.intake.whole(self.request, limit)

    async def answer(
        self, name: str, question: Question, media_type: str = "application/json"
    ) -> Response:
        reply = await self.sessions.reads.answer(name, question)
        return Sent(reply, self.sessions.lanes, media_type, {})


class _Gate(SecurityBase):
    def __init__(self, scheme_name: str, description: str, *, write: bool) -> None:
        self.scheme_name = scheme_name
        self.model = HTTPBearer(description=description)
        self._write = write

    async def __call__(self, request: Request) -> Call:
        worker: Worker = request.state.worker
        authorize(worker.settings, request.headers, write=self._write)
        return Call(request, worker.sessions, worker.intake, worker.uploads)


admit_reader = _Gate(
    "ReadKey", "`TDSERVE_READ_KEY` or `TDSERVE_API_KEY`, where one is set.", write=False
)
admit_writer = _Gate("ApiKey", "`TDSERVE_API_KEY`, where it is set.", write=True)

Reader = Annotated[Call, Depends(admit_reader)]
Writer = Annotated[Call, Depends(admit_writer)]

NAME_CHARACTERS = "[A-Za-z0-9._-]"
NAME_PATTERN = f"^[A-Za-z0-9]{NAME_CHARACTERS}{{0,127}}$"

Name = Annotated[
    str,
    Path(
        pattern=NAME_PATTERN,
        description="The session's name.",
        examples=["demo"],
    ),
]
Confidence = Annotated[float, Query(gt=0, lt=1, description="The intervals' coverage.")]
Offset = Annotated[int, Query(ge=0, le=2**53, description="How many to skip.")]
