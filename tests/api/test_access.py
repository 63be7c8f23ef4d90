import subprocess
import sys

import httpx
import pytest
from pydantic import ValidationError
from starlette.datastructures import Headers

from tdserve.api.access import authorize
from tdserve.api.settings import Settings
from tdserve.errors import ForeignOrigin
from tests.support.requests import ONE, Remote, problem
from tests.support.server import ForkedServer, clean_environment

FULL, READ = "full-secret", "read-secret"
OPEN = {"/healthz", "/readyz"}


@pytest.fixture(scope="module")
def guarded(new_database):
    env = {"TDSERVE_API_KEY": FULL, "TDSERVE_READ_KEY": READ, "TDSERVE_LOG_LEVEL": "debug"}
    with ForkedServer(new_database(), env=env) as running:
        yield running


def call_every_route(server, headers):
    """The reply of each route in the server's own spec, so that a new route cannot be missed."""
    paths = server.http.get("/openapi.json").json()["paths"]
    with httpx.Client(base_url=server.url, headers=headers, trust_env=False) as client:
        return {
            (method, path): client.request(method, path.format(name="absent", id="0"))
            for path, methods in paths.items()
            for method in methods
        }


def refused(replies, code):
    return {route for route, reply in replies.items() if f'"code":"{code}"' in reply.text}


@pytest.mark.parametrize("value", [None, "Bearer wrong", f"Basic {FULL}", FULL, b"Bearer \xe9"])
def test_without_the_key_only_health_answers(guarded, value):
    replies = call_every_route(guarded, {"Authorization": value} if value else {})
    assert {path for _, path in replies.keys() - refused(replies, "unauthorized")} == OPEN
    assert replies["get", "/v1/sessions"].headers["www-authenticate"] == "Bearer"


def test_the_read_key_allows_only_what_changes_nothing(guarded):
    replies = call_every_route(guarded, {"Authorization": f"bearer {READ}"})
    writes = {
        (m, p)
        for m, p in replies
        if m != "get" and not p.endswith(("predict", "aggregate", "theory"))
    }
    assert refused(replies, "read_only_key") == writes
    assert not refused(replies, "unauthorized")


def test_the_full_key_allows_everything_and_no_key_is_logged(guarded):
    replies = call_every_route(guarded, {"Authorization": f"Bearer {FULL}", "Host": "td.example"})
    assert not {401, 403} & {reply.status_code for reply in replies.values()}
    assert '"message":"request"' in guarded.output
    assert "secret" not in guarded.output


@pytest.mark.parametrize(
    "headers",
    [
        {"Origin": "https://other.example"},
        {"Origin": "null"},
        {"Origin": "http://127.0.0.1:1"},
        {"Host": "rebound.example", "Origin": "http://rebound.example"},
        {"Host": "localhost.rebound.example"},
        {"Host": "[broken"},
    ],
)
def test_with_no_key_another_site_can_neither_read_nor_write(server, headers):
    replies = call_every_route(server, headers)
    assert {path for _, path in replies.keys() - refused(replies, "foreign_origin")} == OPEN


def test_the_servers_own_pages_are_let_in(server, name):
    session = Remote(server.http, name).create()
    assert session.send(ONE, headers={"Origin": server.url}).is_success
    problem(session.send(ONE, headers={"Origin": "http://a.example"}), 403, "foreign_origin")
    assert session.count() == 1


@pytest.mark.parametrize("host", ["192.0.2.7:8000", "[2001:db8::1]", "tdserve:80", "TD.example"])
def test_an_anonymous_server_answers_to_names_that_no_site_can_own(host):
    headers = Headers({"host": host})
    authorize(Settings(allow_anonymous=True, allowed_hosts="a, td.example"), headers, write=True)
    with pytest.raises(ForeignOrigin):
        authorize(Settings(), headers, write=True)
    with pytest.raises(ForeignOrigin):
        authorize(Settings(allow_anonymous=True), Headers({"host": "a.example"}), write=False)


def test_listening_beyond_loopback_needs_a_key_or_the_flag(tmp_path):
    command = [sys.executable, "-m", "tdserve", "serve", "--host", "0.0.0.0", "--port", "0"]
    environment = clean_environment(TDSERVE_API_KEY="")
    ended = subprocess.run(command, env=environment, cwd=tmp_path, capture_output=True, timeout=60)
    assert ended.returncode == 1
    assert b"--allow-anonymous" in ended.stderr
    assert ended.stderr.count(b"\n") == 1
    assert Settings(host="0.0.0.0", api_key="k").has_key
    assert not Settings(host="0.0.0.0", allow_anonymous=True).has_key
    with pytest.raises(ValidationError, match="must differ"):
        Settings(api_key="k", read_key="k")
