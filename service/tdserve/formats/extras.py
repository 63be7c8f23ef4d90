"""The libraries that only `push` needs, which a package installs as its `files` extra."""

from importlib import import_module
from typing import Any

from tdserve.errors import InvalidRequest


def library(module: str, purpose: str) -> Any:
    try:
        return import_module(module)
    except ImportError:
        raise InvalidRequest(
            f"{purpose} needs {module}. Install it with: pip install {module}"
        ) from None
