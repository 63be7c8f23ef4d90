"""One JSON object a line on standard error, each with the id of the request that caused it."""

import logging
from contextvars import ContextVar
from datetime import UTC, datetime
from typing import Any

from pydantic_core import to_json

request_id: ContextVar[str | None] = ContextVar("request_id", default=None)


def line(level: str, message: str, request: str | None, fields: dict[str, object]) -> str:
    common = {"time": datetime.now(UTC), "level": level, "message": message, "request_id": request}
    return to_json(common | fields).decode()


class JsonFormatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        message = record.getMessage().encode(errors="backslashreplace").decode()
        fields: dict[str, object] = {}
        if record.exc_info:
            fields["traceback"] = self.formatException(record.exc_info)
        return line(record.levelname.lower(), message, request_id.get(), fields)


def configuration(level: str) -> dict[str, Any]:
    """For `logging.config.dictConfig`. Libraries speak only of what goes wrong."""
    return {
        "version": 1,
        "disable_existing_loggers": False,
        "formatters": {"json": {"()": JsonFormatter}},
        "handlers": {"stderr": {"class": "logging.StreamHandler", "formatter": "json"}},
        "root": {"level": "WARNING", "handlers": ["stderr"]},
        "loggers": {"tdserve": {"level": level.upper()}},
    }
