"""The options of `tdserve push`, as the query of an upload."""

from typing import Any, Literal

from pydantic import BaseModel, ConfigDict, Field, create_model, model_validator
from starlette.datastructures import QueryParams

from tdserve.errors import InvalidRequest
from tdserve.pushing.options import ROLE_OF_FLAG

_LOCAL = ("sql", "append")


def _like(flag: str, default: Any = None) -> Any:
    return Field(default, description=f"As `tdserve push --{flag.replace('_', '-')}`.")


class _Options(BaseModel):
    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)

    filename: str = Field(
        "upload",
        pattern=r"^[^\x00/]{1,255}$",
        description="For messages. Its suffix counts only where the content shows no format.",
    )
    discount: float | None = Field(None, description="Allows creating the session, with this.")
    algorithm: str | None = _like("algorithm")
    features: str | None = _like("features")
    trace_decay: float | None = _like("trace_decay")
    half_life: float | None = _like("half_life")
    terminal_states: str | None = _like("terminal_states")
    period: str | None = _like("period")
    episode_timeout: str | None = _like("episode_timeout")
    off_policy: bool = _like("off_policy", False)
    actions: str | None = _like("actions")
    set: list[str] = _like("set", [])
    episode_end: Literal["terminated", "truncated"] | None = _like("episode_end")
    date_order: Literal["dmy", "mdy", "ymd"] | None = _like("date_order")
    skip_incomplete: bool = _like("skip_incomplete", False)
    skip_recent: bool = _like("skip_recent", False)
    no_header: bool = _like("no_header", False)
    sheet: str | None = _like("sheet")
    encoding: str | None = _like("encoding")
    again: bool = _like("again", False)

    @model_validator(mode="before")
    @classmethod
    def _refuse_local(cls, given: dict[str, Any]) -> dict[str, Any]:
        for name in given.keys() & _LOCAL:
            raise ValueError(f"An upload takes no {name}. Run `tdserve push --{name}` on the file")
        return given


_COLUMNS: dict[str, Any] = {flag: (str | None, _like(flag)) for flag in ROLE_OF_FLAG}


class PushQuery(create_model("_Columns", __base__=_Options, **_COLUMNS)):  # type: ignore[misc]
    """An empty text for a role says that the file has no such column."""


def refuse_repeats(query: QueryParams) -> None:
    """The model would keep only the last."""
    for name in query:
        if name != "set" and len(query.getlist(name)) > 1:
            raise InvalidRequest(f"{name} is given twice. Put commas between several columns.")
