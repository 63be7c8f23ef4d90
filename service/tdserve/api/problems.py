"""Every error as `application/problem+json` (RFC 9457)."""

import asyncio
from contextlib import suppress
from http import HTTPStatus

from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from pydantic import BaseModel, Field
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect
from starlette.routing import Match
from starlette.types import Receive, Scope, Send

from tdserve.api.logs import request_id
from tdserve.errors import (
    InternalError,
    InvalidRequest,
    MethodNotAllowed,
    Problem,
    RouteNotFound,
    out_of_memory,
)
from tdserve.sessions.complaints import explain

MEDIA_TYPE = "application/problem+json"

_HEADERS = {
    401: {"WWW-Authenticate": "Bearer"},
    408: {"Connection": "close"},
    429: {"Retry-After": "1"},
    503: {"Retry-After": "1"},
}
# Python's own words for these differ between its versions.
_TITLES = {413: "Content Too Large", 422: "Unprocessable Content"}
_METHODS = ("DELETE", "GET", "POST", "PUT")
_LINGER_SECONDS = 2
# nginx's status for a client that hung up. Only the log and the metrics see it.
_HUNG_UP = 499


class ProblemDetails(BaseModel):
    """An error."""

    status: int = Field(description="The HTTP status.", examples=[422])
    title: str = Field(description="The status in words.")
    detail: str = Field(description="What was wrong, and what to do.")
    code: str = Field(description="A stable name for the cause.", examples=["invalid_data"])
    row: int | None = Field(None, description="The row at fault, from 0.")
    column: str | None = Field(None, description="The column at fault.")
    accepted: int | None = Field(None, description="For a stream, the leading rows applied.")


class _Parting(Response):
    """Ends a stream, whose sender would otherwise go on sending rows that nobody applies.

    Closing at once could reset the connection before the client has read why.
    """

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        headers = [*self.raw_headers, (b"connection", b"close")]
        await send({"type": "http.response.start", "status": self.status_code, "headers": headers})
        await send({"type": "http.response.body", "body": self.body, "more_body": True})
        with suppress(TimeoutError):
            async with asyncio.timeout(_LINGER_SECONDS):
                while (await receive()).get("more_body"):
                    pass
        await send({"type": "http.response.body"})


def render(problem: Problem, headers: dict[str, str] | None = None) -> Response:
    details = ProblemDetails(
        status=problem.status,
        title=_TITLES.get(problem.status) or HTTPStatus(problem.status).phrase,
        detail=_encodable(_locate(problem) + problem.detail),
        code=problem.code,
        row=problem.row,
        column=problem.column and _encodable(problem.column),
        accepted=problem.accepted,
    )
    return (Response if problem.accepted is None else _Parting)(
        details.model_dump_json(exclude_none=True),
        problem.status,
        headers or _HEADERS.get(problem.status),
        MEDIA_TYPE,
    )


def install(app: FastAPI) -> None:
    @app.exception_handler(Problem)
    async def refused(_: Request, problem: Problem) -> Response:
        return render(problem)

    @app.exception_handler(MemoryError)
    async def exhausted(_: Request, __: MemoryError) -> Response:
        return render(out_of_memory())

    @app.exception_handler(RequestValidationError)
    async def invalid(_: Request, error: RequestValidationError) -> Response:
        return render(InvalidRequest(explain(error.errors())))

    @app.exception_handler(HTTPException)
    async def unrouted(request: Request, error: HTTPException) -> Response:
        if error.status_code != MethodNotAllowed.status:
            return render(RouteNotFound("No route has this path. /docs lists them all."))
        allowed = ", ".join(_allowed_methods(app, request.scope)) or "GET"
        allowed = allowed.replace("GET", "GET, HEAD")
        return render(MethodNotAllowed(f"This path takes {allowed}."), {"Allow": allowed})

    @app.exception_handler(Exception)
    async def failed(_: Request, __: Exception) -> Response:
        detail = f"tdserve failed. Please report it, with the log of request {request_id.get()}."
        return render(InternalError(detail), {"Connection": "close"})

    @app.exception_handler(ClientDisconnect)
    async def hung_up(_: Request, __: ClientDisconnect) -> Response:
        return Response(status_code=_HUNG_UP)


def _allowed_methods(app: FastAPI, scope: Scope) -> list[str]:
    """Starlette names only the methods of the first route that has the path."""
    request = {key: scope[key] for key in ("type", "path", "root_path", "headers")}
    return [
        method
        for method in _METHODS
        if any(r.matches({**request, "method": method})[0] is Match.FULL for r in app.routes)
    ]


def _locate(problem: Problem) -> str:
    """A text body's reader notes the line at fault, which is what a person looks for."""
    return "".join(f"{note.capitalize()}: " for note in getattr(problem, "__notes__", ()))


def _encodable(text: str) -> str:
    """A message may quote a user's text, and JSON allows half a surrogate pair in that."""
    return text.encode(errors="backslashreplace").decode()
