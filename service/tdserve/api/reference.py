"""What the OpenAPI spec cannot learn from the routes' signatures: their bodies and errors.

Routes read their own bodies, so that a batch never becomes Python objects.
"""

from itertools import groupby
from operator import attrgetter
from typing import Any

from fastapi import APIRouter, FastAPI
from fastapi.openapi.utils import get_openapi
from pydantic import BaseModel
from pydantic.json_schema import models_json_schema

from tdserve import errors
from tdserve.api.context import LONGEST_KEY
from tdserve.api.problems import MEDIA_TYPE, ProblemDetails
from tdserve.api.wire import Batch, Event, EventBatch, Query, Transition, WeightedQuery
from tdserve.learning.theory import TheoryRequest
from tdserve.sessions.bookmarks import Move
from tdserve.sessions.config import CONFIGS, DEFAULT_ALGORITHM

Json = dict[Any, Any]

DESCRIPTION = """Stream transitions into a named session. Read back what each state is worth in \
discounted future reward, and how far to trust that.

Bodies may be gzipped. Errors are `application/problem+json` with a stable `code`. Every reply has \
an `X-Request-ID`, which is the request's own where it sent one."""

LOADS = (errors.SessionNotFound, errors.SessionDamaged, errors.LimitExceeded)
"""What any route that loads a session can answer."""

_ANY_ROUTE = (
    errors.Unauthorized,
    errors.ReadOnlyKey,
    errors.ForeignOrigin,
    errors.InvalidRequest,
    errors.Busy,
    errors.StorageUnavailable,
    errors.ShuttingDown,
)
_ANY_BODY = (
    errors.MalformedBody,
    errors.BodyTimeout,
    errors.TooLarge,
    errors.UnsupportedMediaType,
)
_BODY_MODELS: list[type[BaseModel]] = [
    Batch,
    Transition,
    EventBatch,
    Event,
    Query,
    WeightedQuery,
    TheoryRequest,
    Move,
    ProblemDetails,
    *CONFIGS.values(),
]
_KEY = {
    "name": "Idempotency-Key",
    "in": "header",
    "required": False,
    "description": "Any text that is unique to this request. It makes a retry safe.",
    "schema": {"type": "string", "minLength": 1, "maxLength": LONGEST_KEY},
}
_REF = "#/components/schemas/{model}"


def _ref(model: type) -> Json:
    return {"$ref": _REF.format(model=model.__name__)}


def _json(schema: Json, **examples: object) -> Json:
    named = {name: {"value": value} for name, value in examples.items()}
    return {"application/json": {"schema": schema, "examples": named}}


def _text(media_type: str, description: str, example: str) -> Json:
    schema = {"type": "string", "description": description}
    return {media_type: {"schema": schema, "example": example}}


def _binary(media_type: str, description: str) -> Json:
    schema = {"type": "string", "format": "binary", "description": description}
    return {media_type: {"schema": schema}}


_ONE = {"obs": [1, 0, 0], "reward": 1, "next_obs": [0, 1, 0]}
_ARROW = _binary(
    "application/vnd.apache.arrow.stream",
    "An Arrow IPC stream with the same columns. A vector is best a fixed-size list of doubles.",
)

FILE_TYPE = "application/octet-stream"
FILE = _binary(FILE_TYPE, "A snapshot file.")
LOG_FILE = _binary(FILE_TYPE, "A file in any format that `tdserve push` reads, as it is.")
CONFIG_BODY = _json(
    {"oneOf": [_ref(model) for model in CONFIGS.values()]},
    vectors={"discount": 0.9, "features": 3},
    table={"discount": 1, "features": "table", "algorithm": "lstd"},
)
BOOKMARK_BODY = _json(_ref(Move), moved={"value": "offset 5120", "previous": "offset 4096"})
STREAM_BODY = _text(
    "application/x-ndjson",
    "One transition, as a JSON object, on each line.",
    '{"obs": [1, 0, 0], "reward": 1, "next_obs": [0, 1, 0]}\n',
)
TRANSITIONS_BODY = (
    _json(
        {"anyOf": [_ref(Batch), _ref(Transition), {"type": "array", "items": _ref(Transition)}]},
        columns={
            "obs": [[1, 0, 0], [0, 1, 0]],
            "reward": [1, 0],
            "next_obs": [[0, 1, 0], [0, 0, 1]],
            "terminated": [False, True],
        },
        one=_ONE,
        rows=[_ONE, {"obs": [0, 1, 0], "reward": 0, "terminated": True}],
    )
    | STREAM_BODY
    | _text(
        "text/csv",
        "A header, then one transition a row. A vector is `obs_0`, `obs_1`, and so on.",
        "obs_0,obs_1,obs_2,reward,next_obs_0,next_obs_1,next_obs_2\n1,0,0,1,0,1,0\n",
    )
    | _ARROW
)
EVENTS_BODY = (
    _json(
        {"anyOf": [_ref(EventBatch), _ref(Event), {"type": "array", "items": _ref(Event)}]},
        columns={
            "episode": ["u1", "u2", "u1"],
            "obs": [[1, 0, 0], [1, 0, 0], [0, 1, 0]],
            "reward": [0, 0, 20],
            "terminated": [False, False, True],
        },
        one={"episode": "u2", "obs": [0, 0, 1], "reward": 0, "time": "2024-03-01T12:00:00Z"},
    )
    | _text(
        "application/x-ndjson",
        "One event, as a JSON object, on each line.",
        '{"episode": "u3", "obs": [1, 0, 0], "reward": 1}\n',
    )
    | _text(
        "text/csv",
        "A header, then one event a row. A vector is `obs_0`, `obs_1`, and so on.",
        "episode,obs_0,obs_1,obs_2,reward\nu4,1,0,0,1\n",
    )
    | _ARROW
)
QUERY_BODY = (
    _json(_ref(Query), vectors={"obs": [[1, 0, 0]], "confidence": 0.95}, labels={"obs": ["start"]})
    | _text("text/csv", "A header, then one observation a row.", "obs_0,obs_1,obs_2\n1,0,0\n")
    | _ARROW
)
WEIGHTED_QUERY_BODY = (
    _json(
        _ref(WeightedQuery),
        difference={"obs": [[1, 0, 0], [0, 1, 0]], "weights": [1, -1]},
        mean={"obs": ["ad", "search"]},
    )
    | _text("text/csv", "A header, then one observation a row.", "obs,weights\nad,1\nsearch,-1\n")
    | _ARROW
)
THEORY_BODY = _json(_ref(TheoryRequest), settings={"discount": 0.9, "mu": 0.08, "size": 3})


def problems(*kinds: type[errors.Problem]) -> Json:
    """One response for each status, which lists the codes that it can carry."""
    ordered = sorted(set(kinds), key=lambda kind: (kind.status, kind.code))
    return {
        status: {
            "description": "\n".join(f"- `{kind.code}`: {kind.__doc__}" for kind in group),
            "content": {MEDIA_TYPE: {"schema": _ref(ProblemDetails)}},
        }
        for status, group in groupby(ordered, key=lambda kind: kind.status)
    }


def documented(
    *kinds: type[errors.Problem],
    body: Json | None = None,
    replies: Json | None = None,
    keyed: bool = False,
) -> dict[str, Any]:
    """A route decorator's arguments, given the errors that are particular to the route."""
    extra: Json = {"parameters": [_KEY]} if keyed else {}
    if body:
        kinds += _ANY_BODY
        extra["requestBody"] = {"required": True, "content": body}
    return {"responses": problems(*kinds, *_ANY_ROUTE) | (replies or {}), "openapi_extra": extra}


def new_router(tag: str, prefix: str = "") -> APIRouter:
    """An operation's id is its function's name, which generated clients turn into a method's."""
    return APIRouter(prefix=prefix, tags=[tag], generate_unique_id_function=attrgetter("name"))


def build_spec(app: FastAPI) -> Json:
    spec = get_openapi(
        title=app.title,
        version=app.version,
        description=DESCRIPTION,
        routes=app.routes,
        separate_input_output_schemas=False,
    )
    _, bodies = models_json_schema([(m, "validation") for m in _BODY_MODELS], ref_template=_REF)
    schemas = spec["components"]["schemas"] | bodies["$defs"]
    for algorithm, model in CONFIGS.items():
        if algorithm != DEFAULT_ALGORITHM:
            schemas[model.__name__]["required"].append("algorithm")
    spec["components"]["schemas"] = dict(sorted(schemas.items()))
    return spec
