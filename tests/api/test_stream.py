import gzip
import json

import pytest

from tests.support.requests import (
    ONE,
    Remote,
    eventually,
    open_request,
    problem,
    random_batch,
    read_reply,
)

LINE = json.dumps(ONE).encode() + b"\n"


def open_stream(server, session):
    return open_request(server, f"{session.path}/stream", "Transfer-Encoding: chunked")


def chunk(data):
    return b"%x\r\n%b\r\n" % (len(data), data)


@pytest.mark.parametrize("wrap", [bytes, gzip.compress])
@pytest.mark.only_on("sqlite")
def test_a_stream_equals_one_batch_wherever_it_is_cut(session, wrap):
    batch = random_batch(3000)
    rows = [dict(zip(batch, row, strict=True)) for row in zip(*batch.values(), strict=True)]
    body = wrap("\r\n\r\n".join(map(json.dumps, rows)).encode())
    pieces = (body[start : start + 997] for start in range(0, len(body), 997))
    reply = session.post("/stream", content=pieces)
    assert reply.json() == {"accepted": 3000, "transitions": 3000, "notes": []}
    twin = session.twin()
    twin.send(batch)
    assert session.theta() == twin.theta()


def test_rows_count_while_the_stream_is_open_and_half_a_row_never_does(server, session):
    with open_stream(server, session) as connection:
        connection.sendall(chunk(LINE + LINE[:9]))
        eventually(lambda: session.count() == 1)
        connection.sendall(chunk(LINE[9:] + LINE.strip()))
        eventually(lambda: session.count() == 2)
    eventually(lambda: f'{session.path}/stream","status":499' in server.output)
    assert session.count() == 2


@pytest.mark.parametrize(
    ("bad", "status", "code"),
    [
        (b'{"obs": [1, 0], "reward": 1, "next_obs": [0, 1, 0]}', 422, "invalid_data"),
        (b'{"obs": [1e300, 0, 0], "reward": 1e300, "next_obs": [0, 1, 0]}', 422, "diverged"),
        (b'{"obs": [1, 0', 400, "malformed_body"),
    ],
)
def test_an_error_says_how_many_leading_rows_were_applied(session, bad, status, code):
    body = LINE * 7000 + b"\n" + bad + b"\n" + LINE * 3 + b"worse\n"
    fields = problem(session.post("/stream", content=body), status, code)
    assert fields["accepted"] == fields["row"] == session.count() == 7000


def test_after_an_error_the_server_hangs_up_on_an_endless_sender(server, session):
    with open_stream(server, session) as connection:
        connection.sendall(chunk(LINE + b"oops\n"))
        assert problem(read_reply(connection), 400, "malformed_body")["accepted"] == 1
        assert connection.recv(1) == b""


def test_an_unknown_session_is_refused_before_any_row(server, remote):
    with open_stream(server, remote) as connection:
        assert problem(read_reply(connection), 404, "session_not_found")["accepted"] == 0


def test_a_key_is_refused_since_it_could_not_be_honoured(session):
    problem(session.post("/stream", content=LINE, key="k"), 422, "invalid_request")


def test_csv_is_sent_elsewhere(session):
    reply = session.post("/stream", content=b"obs\n", headers={"Content-Type": "text/csv"})
    assert "/transitions" in problem(reply, 415, "unsupported_media_type")["detail"]


def test_sigterm_ends_a_stream_with_its_count(start_server):
    server = start_server()
    session = Remote(server.http, "s").create()
    with open_stream(server, session) as connection:
        connection.sendall(chunk(LINE * 5))
        eventually(lambda: session.count() == 5)
        server.process.terminate()
        assert problem(read_reply(connection), 503, "shutting_down")["accepted"] == 5
    assert server.process.wait(60) == 0
