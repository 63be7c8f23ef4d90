import json

import pytest
import schemathesis
from hypothesis import HealthCheck, settings
from schemathesis.checks import not_a_server_error
from schemathesis.specs.openapi.checks import (
    content_type_conformance,
    response_schema_conformance,
    status_code_conformance,
)

from tdserve.api.app import create_app
from tdserve.errors import Problem
from tests.conftest import ROOT
from tests.support.requests import Remote, random_batch
from tests.support.server import ForkedServer

SPEC = create_app().openapi()
CHECKS = [
    not_a_server_error,
    status_code_conformance,
    content_type_conformance,
    response_schema_conformance,
]
# Each upload starts a process, so those routes get the random cases and not every boundary too.
CONFIG = schemathesis.Config.from_dict(
    {"operations": [{"include-path-regex": "/push", "phases": {"coverage": {"enabled": False}}}]}
)


@schemathesis.serializer("application/x-ndjson", "application/vnd.apache.arrow.stream", "text/csv")
def as_bytes(_, value):
    return getattr(value, "data", None) or str(value).encode(errors="replace")


@pytest.fixture(scope="module")
def server(new_database):
    with ForkedServer(new_database()) as running:
        yield running


def test_the_committed_spec_is_current():
    committed = json.loads((ROOT / "docs" / "openapi.json").read_text())
    assert committed == json.loads(json.dumps(SPEC)), "Run `make openapi`, and review the change."


def test_every_field_and_parameter_is_described():
    bare = [
        f"{model}.{name}"
        for model, schema in SPEC["components"]["schemas"].items()
        for name, field in schema.get("properties", {}).items()
        if not field.keys() & {"description", "$ref"}
    ]
    operations = [operation for path in SPEC["paths"].values() for operation in path.values()]
    bare += [
        p["name"] for o in operations for p in o.get("parameters", ()) if "description" not in p
    ]
    assert bare == []


def test_every_error_code_is_in_the_manual():
    manual = (ROOT / "docs" / "api.md").read_text()
    rows = [f"| {kind.status} | `{kind.code}` |" for kind in Problem.__subclasses__()]
    assert [row for row in rows if row not in manual] == []


@schemathesis.openapi.from_dict(json.loads(json.dumps(SPEC)), config=CONFIG).parametrize()
@settings(max_examples=30, suppress_health_check=list(HealthCheck))
def test_no_request_gives_an_undocumented_reply(case, server):
    if "name" in (case.path_parameters or {}) and len(str(case.path_parameters["name"])) % 3:
        # Most generated names are of no session, which would leave the routes' insides untried.
        session = Remote(server.http, "demo")
        if session.get().is_error:
            session.create().send(random_batch(200))
        case.path_parameters["name"] = session.name
    case.call_and_validate(base_url=server.url, checks=CHECKS)
