"""Whatever speaks HTTP, a body arrives whole or is not acknowledged."""

import json
import shutil
import socket
import subprocess
import sys

import httpx
import pytest

from tests.support.postgres import free_port
from tests.support.requests import (
    ONE,
    Remote,
    eventually,
    is_listening,
    open_request,
    problem,
    read_reply,
)
from tests.support.server import ForkedServer, clean_environment

LINE = json.dumps(ONE).encode() + b"\n"
LONG = LINE * 20_000
NDJSON = "Content-Type: application/x-ndjson"
OFFER = ("Connection: Upgrade, HTTP2-Settings", "Upgrade: h2c", "HTTP2-Settings: AAMAAABk")
JAVA = """
import java.net.URI;
import java.net.http.*;
import java.nio.file.*;

public class Send {
    public static void main(String[] given) throws Exception {
        var client = HttpClient.newHttpClient();
        for (int time = 0; time < 2; time++) {
            var request = HttpRequest.newBuilder(URI.create(given[0]))
                .header("Content-Type", "application/x-ndjson")
                .header("Idempotency-Key", "k")
                .POST(HttpRequest.BodyPublishers.ofFile(Path.of(given[1])))
                .build();
            System.out.println(client.send(request, HttpResponse.BodyHandlers.ofString()).body());
        }
    }
}
"""


@pytest.fixture(scope="module")
def server(new_database):
    with ForkedServer(new_database()) as running:
        yield running


def run(*command):
    if shutil.which(command[0]) is None:
        pytest.skip(f"{command[0]} is not installed")
    done = subprocess.run(command, capture_output=True, check=True, timeout=120)
    return [json.loads(line) for line in done.stdout.splitlines()]


@pytest.mark.parametrize("rows", [1, 40_000])  # For the larger, curl waits for 100 Continue.
@pytest.mark.parametrize("framing", ["Content-Length", "chunked"])
@pytest.mark.parametrize("route", ["transitions", "stream"])
def test_curl_may_offer_http2(server, session, tmp_path, route, framing, rows):
    (file := tmp_path / "rows").write_bytes(LINE * rows)
    chunked = ["-H", "Transfer-Encoding: chunked"] if framing == "chunked" else []
    url = f"{server.url}{session.path}/{route}"
    options = "--http2", "--noproxy", "*", "-H", NDJSON, *chunked, "--data-binary", f"@{file}"
    [receipt] = run("curl", *options, url)
    assert receipt["accepted"] == session.count() == rows


def test_javas_client_works_as_it_comes(server, session, tmp_path):
    (file := tmp_path / "rows").write_bytes(LINE * 3000)
    (source := tmp_path / "Send.java").write_text(JAVA)
    receipts = run("java", source, f"{server.url}{session.path}/transitions", file)
    assert [(r["accepted"], r["duplicate"]) for r in receipts] == [(3000, False), (3000, True)]


@pytest.mark.parametrize("offer", [OFFER, ("Connection: upgrade", "Upgrade: websocket")])
def test_an_offer_is_declined_on_every_request_of_a_connection(server, session, offer):
    path, headers = f"{session.path}/transitions", [*offer, f"Content-Length: {len(LINE)}"]
    with open_request(server, path, *headers) as connection:
        connection.sendall(LINE)
        assert read_reply(connection).json()["transitions"] == 1
        head = "\r\n".join([f"POST {path} HTTP/1.1", "Host: 127.0.0.1", *headers, "", ""])
        connection.sendall(head.encode() + LINE)
        assert read_reply(connection).json()["transitions"] == 2


@pytest.mark.parametrize("extra", [(), ("Connection: close",), OFFER])
def test_a_body_that_runs_past_its_length_is_refused_and_keeps_its_key(server, session, extra):
    headers = NDJSON, f"Content-Length: {len(LINE)}", "Idempotency-Key: k", *extra
    with open_request(server, f"{session.path}/transitions", *headers) as connection:
        connection.sendall(LINE * 2)
        assert "bytes" in problem(read_reply(connection), 400, "malformed_body")["detail"]
    assert session.send([ONE, ONE], key="k").json()["transitions"] == 2


def test_a_long_body_that_runs_past_its_length_is_refused(server, session):
    headers = NDJSON, f"Content-Length: {len(LONG)}"
    with open_request(server, f"{session.path}/transitions", *headers) as connection:
        connection.sendall(LONG[: -len(LINE)])
        connection.sendall(LINE * 2)
        assert "bytes" in problem(read_reply(connection), 400, "malformed_body")["detail"]
    assert session.count() == 0


def test_long_bodies_may_follow_each_other_without_waiting(server, session):
    lines = f"POST {session.path}/transitions HTTP/1.1", "Host: 127.0.0.1", NDJSON
    head = "\r\n".join([*lines, f"Content-Length: {len(LONG)}", "", ""]).encode()
    with socket.create_connection(("127.0.0.1", server.port), timeout=60) as connection:
        connection.sendall((head + LONG) * 3)
        eventually(lambda: session.count() == 3 * LONG.count(LINE))


def test_a_client_that_hangs_up_in_a_long_body_changes_nothing(server, session):
    path = f"{session.path}/transitions"
    with open_request(server, path, NDJSON, f"Content-Length: {len(LONG)}") as connection:
        connection.sendall(LONG[: -100 * len(LINE)])
    eventually(lambda: f'{path}","status":499' in server.output, 20)
    assert session.count() == 0


@pytest.mark.parametrize("offer", [b"", b"Connection: upgrade\r\nUpgrade: h2c\r\n"])
def test_connect_is_refused(server, offer):
    with socket.create_connection(("127.0.0.1", server.port), timeout=10) as connection:
        connection.sendall(b"CONNECT /healthz HTTP/1.1\r\nHost: 127.0.0.1\r\n%b\r\n" % offer)
        assert read_reply(connection).status_code == 400


def test_a_line_break_after_a_body_is_forgiven(server, session):
    headers = f"Content-Length: {len(LINE)}", "Connection: close"
    with open_request(server, f"{session.path}/transitions", *headers) as connection:
        connection.sendall(LINE + b"\r\n")
        assert read_reply(connection).json()["accepted"] == 1


def test_a_broken_chunk_ends_a_stream_with_its_count(server, session):
    with open_request(server, f"{session.path}/stream", "Transfer-Encoding: chunked") as stream:
        stream.sendall(b"%x\r\n%b\r\n" % (len(LINE), LINE))
        eventually(lambda: session.count() == 1)
        stream.sendall(b"%x\r\n%b\r\n" % (len(LINE) - 5, LINE))
        assert problem(read_reply(stream), 400, "malformed_body")["accepted"] == 1
    assert session.count() == 1


def test_a_body_that_another_server_drops_is_not_acknowledged(tmp_path):
    port, env = free_port(), clean_environment(TDSERVE_DATABASE=tmp_path / "db")
    app = "--factory", "tdserve.api.app:create_app", "--port", str(port), "--http", "httptools"
    with (
        subprocess.Popen([sys.executable, "-m", "uvicorn", *app], env=env) as plain,
        httpx.Client(base_url=f"http://127.0.0.1:{port}", timeout=60, trust_env=False) as http,
    ):
        try:
            eventually(lambda: is_listening(port), 300)
            session = Remote(http, "s").create()
            headers = dict(field.split(": ") for field in (NDJSON, "Upgrade: h2c"))
            headers["Connection"] = "upgrade, close"
            for route in "/transitions", "/stream":
                reply = session.post(route, content=LINE, headers=headers)
                assert "Content-Length says" in problem(reply, 400, "malformed_body")["detail"]
        finally:
            plain.terminate()


def test_head_is_get_without_the_body(http, remote):
    session = remote.create(features="table")
    session.send({"obs": "a", "reward": 1, "next_obs": "b"})
    snapshot = session.post("/snapshots").json()["id"]
    routes = ["", "/theta", "/values", "/values?format=csv", "/diagnostics", "/history", "/state"]
    routes += ["/snapshots", f"/snapshots/{snapshot}", "/snapshots/absent"]
    for path in "/", "/docs", "/openapi.json", "/v1/sessions", *(session.path + r for r in routes):
        head, get = http.head(path), http.get(path)
        assert (head.status_code, head.content) == (get.status_code, b"")
        assert int(head.headers["content-length"]) == len(get.content)
        assert head.headers["content-type"] == get.headers["content-type"]
    assert http.head(f"{session.path}/transitions").headers["allow"] == "POST"
