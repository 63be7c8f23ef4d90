import json

from tests.support.requests import ONE, eventually, metric


def log_lines(server, request_id):
    lines = [json.loads(line) for line in server.output.split("\n")[:-1] if line.startswith("{")]
    return [line for line in lines if line["request_id"] == request_id]


def test_each_request_is_logged_with_its_id(server, session):
    reply = session.send(ONE, headers={"X-Request-ID": f"trace-{session.name}"})
    assert reply.headers["x-request-id"] == f"trace-{session.name}"
    (line,) = eventually(lambda: log_lines(server, f"trace-{session.name}"))
    assert (line["method"], line["status"]) == ("POST", 200)
    assert line["path"] == f"{session.path}/transitions"


def test_a_request_cannot_forge_a_log_line(server, http):
    reply = http.get('/x%0A{"level":"error"}', headers={"X-Request-ID": 'a"b'})
    (line,) = eventually(lambda: log_lines(server, reply.headers["x-request-id"]))
    assert line["path"] == '/x\n{"level":"error"}'
    assert line["request_id"].isalnum()


def test_metrics_count_and_their_labels_hold_no_user_text(http, session):
    def counts():
        route = "/v1/sessions/{name}/transitions"
        return [
            metric(http, "tdserve_transitions_total"),
            metric(http, "tdserve_duplicate_batches_total"),
            metric(http, "tdserve_requests_total", route=route, status="200"),
        ]

    before = counts()
    for _ in range(2):
        session.send([ONE] * 3, key="k")
    http.request("PURGE", f"/{session.name}")
    assert [new - old for new, old in zip(counts(), before, strict=True)] == [3, 1, 2]
    assert session.name not in (text := http.get("/metrics").text)
    assert "PURGE" not in text
