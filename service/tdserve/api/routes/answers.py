"""Read what a session has learnt."""

from typing import Annotated, Literal

from fastapi import Query, Response

from tdserve import errors
from tdserve.api.context import Confidence, Name, Offset, Reader
from tdserve.api.reference import LOADS, QUERY_BODY, documented, new_router
from tdserve.formats import write_csv
from tdserve.sessions import answers
from tdserve.sessions.replies import (
    History,
    Prediction,
    SessionDiagnostics,
    StateValue,
    Theta,
    ValuePage,
)

router = new_router("Answers", prefix="/v1/sessions/{name}")

_JSON_PAGE = 1000


@router.post("/predict", **documented(*LOADS, errors.InvalidData, body=QUERY_BODY))
async def predict(call: Reader, name: Name, confidence: Confidence = 0.95) -> Prediction:
    """The value of each observation, with an interval for its sampling error."""
    async with call.body() as body:
        finish = await call.sessions.run(name, answers.predict, body, call.content_type, confidence)
        return await call.sessions.offload(finish)


@router.get("/theta", **documented(*LOADS))
async def get_theta(
    call: Reader,
    name: Name,
    offset: Offset = 0,
    limit: Annotated[int | None, Query(ge=1, le=2**53, description="All by default.")] = None,
) -> Theta:
    """The weights."""
    return await call.sessions.offload(await call.sessions.run(name, answers.theta, offset, limit))


@router.get(
    "/values",
    response_model=ValuePage,
    **documented(
        *LOADS,
        errors.NotATable,
        replies={200: {"content": {"text/csv": {"schema": {"type": "string"}}}}},
    ),
)
async def get_values(
    call: Reader,
    name: Name,
    offset: Offset = 0,
    limit: Annotated[
        int | None,
        Query(ge=1, le=100_000, description="By default 1,000 in JSON, and all in CSV."),
    ] = None,
    confidence: Confidence = 0.95,
    sort: Annotated[answers.Order, Query(description="A leading `-` reverses it.")] = "state",
    format: Annotated[
        Literal["json", "csv"] | None, Query(description="By default, as `Accept` says.")
    ] = None,
) -> ValuePage | Response:
    """Every state of a table, with its value, interval and visits."""
    as_csv = format == "csv" if format else "text/csv" in call.request.headers.get("accept", "")
    limit = limit or (None if as_csv else _JSON_PAGE)
    finish = await call.sessions.run(name, answers.values, sort, offset, limit, confidence)
    page = await call.sessions.offload(finish)
    return await call.sessions.offload(_as_csv, page) if as_csv else page


@router.get("/diagnostics", **documented(*LOADS))
async def get_diagnostics(call: Reader, name: Name) -> SessionDiagnostics:
    """Whether the estimate has converged, how far to trust it, and what to change if not."""
    return await call.sessions.offload(await call.sessions.run(name, answers.diagnostics))


@router.get("/history", **documented(*LOADS))
async def get_history(call: Reader, name: Name) -> History:
    """The learning curve."""
    return await call.sessions.run(name, answers.history)


def _as_csv(page: ValuePage) -> Response:
    rows = [list(dict(state).values()) for state in page.states]
    return Response(write_csv(list(StateValue.model_fields), rows), media_type="text/csv")
