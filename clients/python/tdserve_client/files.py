"""A log file, and the options of `tdserve push`, as a request."""

from collections.abc import Mapping
from contextlib import suppress
from os import PathLike
from pathlib import Path
from typing import Any, TypeAlias

import httpx

from tdserve_client.calls import Body, Call, to_json
from tdserve_client.errors import refusal
from tdserve_client.results import PushReport

LogFile: TypeAlias = str | PathLike[str] | Body


def file_call(path: str, file: LogFile, options: Mapping[str, Any]) -> Call:
    params = {name: _spelt(name, value) for name, value in options.items() if value is not None}
    if not isinstance(file, Body):
        params, file = {"filename": Path(file).name} | params, Path(file).read_bytes()
    return Call("POST", path, params, file, {"Content-Type": "application/octet-stream"})


def report_of(response: httpx.Response) -> PushReport:
    """A preview answers a fault with the file's first rows. Here it is an error like any other."""
    problem = None
    with suppress(ValueError, AttributeError):
        problem = response.json().get("refusal")
    if problem:
        raise refusal(httpx.Response(problem["status"], json=problem))
    return PushReport._from_reply(response)


def _spelt(name: str, value: Any) -> Any:
    """As a command line has it."""
    if name == "set" and isinstance(value, Mapping):
        return [f"{setting}={to_json(given).decode()}" for setting, given in value.items()]
    if name == "set" or isinstance(value, str):
        return value
    if isinstance(value, list | tuple) and name != "actions":
        return ",".join(str(column).replace(",", "\\,") for column in value)
    return to_json(value).decode().strip('"')
