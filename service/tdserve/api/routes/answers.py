"""Read what a session has learnt."""

from typing import Annotated, Literal

from fastapi import Query, Response

from tdserve import errors
from tdserve.api.context import Confidence, Name, Offset, Reader
from tdserve.api.reference import LOADS, QUERY_BODY, WEIGHTED_QUERY_BODY, documented, new_router
from tdserve.sessions import answers
from tdserve.sessions.listing import Order
from tdserve.sessions.replies import (
    Aggregate,
    History,
    Prediction,
    SessionDiagnostics,
    Theta,
    ValuePage,
)

router = new_router("Answers", prefix="/v1/sessions/{name}")

_JSON_PAGE = 1000


@router.post(
    "/predict", response_model=Prediction, **documented(*LOADS, errors.InvalidData, body=QUERY_BODY)
)
async def predict(call: Reader, name: Name, confidence: Confidence = 0.95) -> Response:
    """The value of each observation, with an interval for its sampling error."""
    async with call.body() as body:
        return await call.answer(name, answers.Predictions(body, call.content_type, confidence))


@router.post(
    "/aggregate",
    response_model=Aggregate,
    **documented(*LOADS, errors.InvalidData, body=WEIGHTED_QUERY_BODY),
)
async def aggregate(call: Reader, name: Name, confidence: Confidence = 0.95) -> Response:
    """A difference, total or mean of values, with an interval for its sampling error."""
    async with call.body() as body:
        return await call.answer(name, answers.WeightedSum(body, call.content_type, confidence))


@router.get("/theta", response_model=Theta, **documented(*LOADS))
async def get_theta(
    call: Reader,
    name: Name,
    offset: Offset = 0,
    limit: Annotated[int | None, Query(ge=1, le=2**53, description="All by default.")] = None,
) -> Response:
    """The weights."""
    return await call.answer(name, answers.Weights(offset, limit))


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
    sort: Annotated[Order, Query(description="A leading `-` reverses it.")] = "state",
    search: Annotated[str, Query(description="Text that a state's label holds, in any case.")] = "",
    format: Annotated[
        Literal["json", "csv"] | None, Query(description="By default, as `Accept` says.")
    ] = None,
) -> Response:
    """Every state of a table, with its value, interval, visits and observed return."""
    as_csv = format == "csv" if format else "text/csv" in call.request.headers.get("accept", "")
    limit = limit or (None if as_csv else _JSON_PAGE)
    question = answers.States(sort, offset, limit, confidence, as_csv, search)
    return await call.answer(name, question, "text/csv" if as_csv else "application/json")


@router.get("/diagnostics", response_model=SessionDiagnostics, **documented(*LOADS))
async def get_diagnostics(call: Reader, name: Name) -> Response:
    """Whether the estimate has converged, how far to trust it, and what to change if not."""
    return await call.answer(name, answers.Report())


@router.get("/history", **documented(*LOADS))
async def get_history(call: Reader, name: Name) -> History:
    """The learning curve."""
    return await call.sessions.run(name, answers.history)
