"""One tree for every failure. The class says what to do; `code` says exactly what happened."""

from typing import Any

import httpx

from tdserve_client.rows import Unsent


class TDServeError(Exception):
    """Anything that the client raises."""

    code = "error"
    """The server's stable code, or the class's own where the server gave none."""
    status: int | None = None
    """The HTTP status, if a reply came."""
    accepted: int | None = None
    """For a write in several parts, how many leading rows are known to be applied."""
    unsent: Unsent | None = None
    """The rows after those, ready for `Session.resend`."""
    maybe_applied = False
    """Whether the failed request may have taken effect, as when its reply was lost."""
    retry_after: float | None = None
    """The seconds for which the server asked to be left alone."""

    def __init__(self, detail: str, *, row: int | None = None, column: str | None = None) -> None:
        super().__init__(detail)
        self.detail = detail
        self.row = row
        self.column = column

    def __str__(self) -> str:
        return self.detail if self.row is None else f"Row {self.row}: {self.detail}"


class ConnectionFailed(TDServeError):
    """No reply came, however often the request was tried."""

    code = "connection_failed"


class Unavailable(TDServeError):
    """The server stayed busy, or could not reach its database."""

    code = "unavailable"


class UnexpectedReply(TDServeError):
    """What answered does not speak this API."""

    code = "unexpected_reply"


class AccessDenied(TDServeError):
    """The key is missing, wrong, or only for reading."""

    code = "access_denied"


class NotFound(TDServeError):
    """There is no such session or snapshot."""

    code = "not_found"


class Conflict(TDServeError):
    """The name or idempotency key is taken by something else, or the session is damaged."""

    code = "conflict"


class InvalidRequest(TDServeError, ValueError):
    """The request is wrong, and would be refused again."""

    code = "invalid_request"


class InvalidData(InvalidRequest):
    """A column or a value is wrong. See `row` and `column`."""

    code = "invalid_data"


class TooLarge(InvalidRequest):
    """The body is past a limit, and could not be split further."""

    code = "too_large"


class Diverged(InvalidRequest):
    """The batch would overflow the estimate."""

    code = "diverged"


class Closed(TDServeError):
    """The client or stream no longer takes work."""

    code = "closed"


_BY_CODE: dict[str, type[TDServeError]] = {kind.code: kind for kind in (InvalidData, Diverged)}
_BY_STATUS: dict[int, type[TDServeError]] = {
    401: AccessDenied,
    403: AccessDenied,
    413: TooLarge,
    **dict.fromkeys((408, 429, 502, 503, 504), Unavailable),
}
# From a proxy or another program these statuses say nothing about sessions.
_BY_OWN_STATUS: dict[int, type[TDServeError]] = {
    404: NotFound,
    409: Conflict,
    **dict.fromkeys((400, 405, 415, 422), InvalidRequest),
    **_BY_STATUS,
}


def refusal(response: httpx.Response) -> TDServeError:
    """The error that a reply other than 2xx stands for."""
    status = response.status_code
    if problem := _problem(response):
        kind = _BY_CODE.get(problem["code"]) or _BY_OWN_STATUS.get(status, TDServeError)
        error = kind(problem["detail"], row=problem.get("row"), column=problem.get("column"))
        error.code, error.accepted = problem["code"], problem.get("accepted")
    else:
        error = _BY_STATUS.get(status, UnexpectedReply)(not_ours(response))
    error.status = status
    return error


def not_ours(response: httpx.Response) -> str:
    url = response.url.copy_with(userinfo=b"", query=None)
    return (
        f"{url} answered {response.status_code} {response.reason_phrase}, but not as tdserve "
        "does. Check the address, and any proxy on the way."
    )


def _problem(response: httpx.Response) -> dict[str, Any] | None:
    try:
        body = response.json()
    except ValueError:
        return None
    ours = isinstance(body, dict) and all(isinstance(body.get(k), str) for k in ("code", "detail"))
    return body if ours else None
