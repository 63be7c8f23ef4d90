"""Every way in which the service refuses a request. A class's `code` is public and stable."""

from typing import ClassVar


class Problem(Exception):
    """A refusal whose `detail` says what was wrong and what to do.

    A subclass's docstring is its entry in the API reference.
    """

    status: ClassVar[int]
    code: ClassVar[str]

    def __init__(self, detail: str, *, row: int | None = None, column: str | None = None) -> None:
        super().__init__(detail)
        self.detail = detail
        self.row = row
        self.column = column
        # Set by a stream, which is not atomic: how many leading rows it applied.
        self.accepted: int | None = None


def at_line(problem: Problem, line: int) -> Problem:
    """Note where in a file a problem lies. A traceback shows the note, and so does `push`."""
    problem.add_note(f"line {line}")
    return problem


class MalformedBody(Problem):
    """The body is not valid JSON, CSV, Arrow or gzip, or not of its declared length."""

    status, code = 400, "malformed_body"


class Unauthorized(Problem):
    """The bearer token is missing or wrong."""

    status, code = 401, "unauthorized"


class ReadOnlyKey(Problem):
    """The read key was used for a write."""

    status, code = 403, "read_only_key"


class ForeignOrigin(Problem):
    """A server with no key got a request from another site, or for a host name not its own."""

    status, code = 403, "foreign_origin"


class RouteNotFound(Problem):
    """No route has this path."""

    status, code = 404, "not_found"


class SessionNotFound(Problem):
    """No session has this name."""

    status, code = 404, "session_not_found"


class SnapshotNotFound(Problem):
    """The session has no snapshot with this id."""

    status, code = 404, "snapshot_not_found"


class MethodNotAllowed(Problem):
    """The path does not take this method."""

    status, code = 405, "method_not_allowed"


class BodyTimeout(Problem):
    """The body stopped arriving."""

    status, code = 408, "body_timeout"


class SessionExists(Problem):
    """The name is taken, by a session with other settings or by the target of an upload."""

    status, code = 409, "session_exists"


class KeyReused(Problem):
    """The idempotency key was first used with another body."""

    status, code = 409, "idempotency_key_reused"


class BookmarkMoved(Problem):
    """The bookmark does not hold the value that was to be replaced."""

    status, code = 409, "bookmark_moved"


class SessionDamaged(Problem):
    """The session's stored state cannot be read. Restore a snapshot, or delete it."""

    status, code = 409, "session_damaged"


class TooLarge(Problem):
    """The body, or what it decompresses or expands to, is past a limit."""

    status, code = 413, "too_large"


class UnsupportedMediaType(Problem):
    """The content type or content encoding is not one that the route reads."""

    status, code = 415, "unsupported_media_type"


class InvalidRequest(Problem):
    """A setting, parameter or header is wrong."""

    status, code = 422, "invalid_request"


class InvalidData(Problem):
    """A column is missing or ambiguous, or a value in it is wrong. See `row` and `column`."""

    status, code = 422, "invalid_data"


class InvalidSnapshot(Problem):
    """The file is cut off, altered, not a tdserve snapshot, or from a newer release."""

    status, code = 422, "invalid_snapshot"


class LimitExceeded(Problem):
    """The request is past a limit on features, memory, nesting, labels or snapshots."""

    status, code = 422, "limit_exceeded"


class TableFull(Problem):
    """The batch would take a table past its `max_states`, or a record past `max_categories`."""

    status, code = 422, "table_full"


class NotATable(Problem):
    """The route lists states, and the session's features are not a table."""

    status, code = 422, "not_a_table"


class Diverged(Problem):
    """The batch would overflow the estimate or its statistics."""

    status, code = 422, "diverged"


class Busy(Problem):
    """The server has no memory to spare. Retry after `Retry-After` seconds."""

    status, code = 429, "busy"


def out_of_memory() -> Busy:
    return Busy("The server ran out of memory. Retry later, with the same Idempotency-Key if any.")


class InternalError(Problem):
    """A fault in tdserve itself. The server's log has the details, under the request's id."""

    status, code = 500, "internal_error"


class StorageUnavailable(Problem):
    """The database is unreachable, full or read-only. Retry with the same idempotency key."""

    status, code = 503, "storage_unavailable"


class ShuttingDown(Problem):
    """The server is stopping. Retry with the same idempotency key, or resume after `accepted`."""

    status, code = 503, "shutting_down"
