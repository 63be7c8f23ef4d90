"""Short ways to say common things to a server."""

import http.client
import socket
import time
from contextlib import contextmanager

import httpx
import numpy as np
from prometheus_client.parser import text_string_to_metric_families

from tdserve import learning

ALGORITHMS = list(learning.ALGORITHMS)
ONE = {"obs": [1, 0, 0], "reward": 1, "next_obs": [0, 1, 0]}


class Remote:
    """One session on one server."""

    def __init__(self, http, name):
        self.http, self.name, self.path = http, name, f"/v1/sessions/{name}"

    def create(self, **config):
        reply = self.http.put(self.path, json={"discount": 0.9, "features": 3} | config)
        assert reply.status_code == 201, reply.text
        return self

    def get(self, route="", **params):
        return self.http.get(f"{self.path}{route}", params=params)

    def post(self, route, json=None, key=None, headers=(), **request):
        headers = dict(headers) | ({} if key is None else {"Idempotency-Key": key})
        return self.http.post(f"{self.path}{route}", json=json, headers=headers, **request)

    def send(self, batch=None, **request):
        return self.post("/transitions", batch, **request)

    def upload(self, data, key=None, **params):
        headers = {} if key is None else {"Idempotency-Key": key}
        return self.http.put(f"{self.path}/state", content=data, params=params, headers=headers)

    def theta(self):
        return self.get("/theta").raise_for_status().json()

    def ask(self, route, json=None, **request):
        return self.post(route, json, **request).raise_for_status().json()

    def warnings(self):
        """Each one's message, by its code."""
        report = self.get("/diagnostics").raise_for_status().json()
        return {warning["code"]: warning["message"] for warning in report["warnings"]}

    def twin(self):
        """A new session with the same settings."""
        return Remote(self.http, f"{self.name}-twin").create(**self.get().json()["config"])

    def count(self):
        return self.get().raise_for_status().json()["transitions"]


def random_batch(rows, seed=0, size=3):
    states = np.random.default_rng(seed).random((rows + 1, size))
    return {
        "obs": states[:-1].tolist(),
        "reward": states[:-1, 0].tolist(),
        "next_obs": states[1:].tolist(),
    }


def problem(reply, status, code):
    """Check that a reply is this refusal, in the documented form, and return its fields."""
    assert reply.status_code == status, reply.text
    assert reply.headers["content-type"] == "application/problem+json"
    fields = reply.json()
    assert (fields["status"], fields["code"]) == (status, code)
    assert fields["title"]
    assert fields["detail"]
    return fields


@contextmanager
def open_request(server, path, *headers):
    """A socket that has sent a POST's headers, for a body that arrives slowly or never."""
    with socket.create_connection(("127.0.0.1", server.port), timeout=60) as connection:
        lines = [f"POST {path} HTTP/1.1", "Host: 127.0.0.1", *headers, "", ""]
        connection.sendall("\r\n".join(lines).encode())
        yield connection


def read_reply(connection):
    raw = http.client.HTTPResponse(connection)
    raw.begin()
    with raw:
        return httpx.Response(raw.status, headers=raw.getheaders(), content=raw.read())


def eventually(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.01)
    return result


def metric(http, name, **labels):
    """The sum of a metric's samples that have these labels."""
    families = text_string_to_metric_families(http.get("/metrics").text)
    samples = [sample for family in families for sample in family.samples]
    return sum(s.value for s in samples if s.name == name and labels.items() <= s.labels.items())


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0
