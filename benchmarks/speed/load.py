"""Bodies, and clients lean enough that the server is what gets measured."""

import json
import selectors
import socket
import time
import uuid
from contextlib import ExitStack
from functools import partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from tests.support.problems import random_chain
from tests.support.requests import Remote

ARROW, JSON = "application/vnd.apache.arrow.stream", "application/json"
FEATURES, ROWS = 16, 16_384
PROBLEM = random_chain(2000, FEATURES, 0.9)
TILES = {"kind": "tiles", "low": [0, 0], "high": [1, 1]}


class Body(NamedTuple):
    data: bytes
    content_type: str = JSON


def walk(places, reward):
    """The transitions from each place to the next."""
    return {"obs": places[:-1], "reward": reward, "next_obs": places[1:]}


def wandering(rng, count):
    """Places in the unit square, each near the one before."""
    return abs(rng.normal(0, 0.05, (count, 2)).cumsum(axis=0) % 2 - 1)


def sparse_rows(rng, count, size):
    """Each has an index from each of 32 ranges, so that none repeats within it."""
    indices = rng.integers(size // 32, size=(count, 32)) + np.arange(32) * (size // 32)
    return pa.StructArray.from_arrays([pa.array(list(indices))], ["indices"])


def as_json(columns):
    return Body(json.dumps({name: array.tolist() for name, array in columns.items()}).encode())


def as_arrow(columns):
    def convert(column):
        if isinstance(column, np.ndarray) and column.ndim == 2:
            return pa.FixedSizeListArray.from_arrays(column.ravel(), column.shape[1])
        return column

    table = pa.table({name: convert(column) for name, column in columns.items()})
    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, table.schema) as writer:
        writer.write_table(table)
    return Body(sink.getvalue().to_pybytes(), ARROW)


def new_session(server, **config):
    """The path to which a new session's transitions go."""
    session = Remote(server.http, uuid.uuid4().hex).create(**{"features": FEATURES} | config)
    return f"{session.path}/transitions"


class Connection:
    """One keep-alive connection. Each request has its own idempotency key, as the SDK's do."""

    def __init__(self, port):
        self.socket = socket.create_connection(("127.0.0.1", port), timeout=120)
        self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    def send(self, path, body):
        head = (
            f"POST {path} HTTP/1.1\r\nHost: 127.0.0.1\r\nContent-Type: {body.content_type}\r\n"
            f"Idempotency-Key: {uuid.uuid4().hex}\r\nContent-Length: {len(body.data)}\r\n\r\n"
        ).encode()
        for part in (head + body.data,) if len(body.data) < 2**16 else (head, body.data):
            self.socket.sendall(part)

    def receive(self):
        reply = b""
        # Every reply here is one flat JSON object.
        while not reply.endswith(b"}"):
            if not (more := self.socket.recv(2**16)):
                raise ConnectionError("The server hung up.")
            reply += more
        if not reply.startswith(b"HTTP/1.1 200"):
            raise RuntimeError(reply.decode())

    def post(self, path, body):
        self.send(path, body)
        self.receive()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.socket.close()


def one_after_another(port, requests):
    """Seconds a request, for these (path, body) pairs on one connection."""
    with Connection(port) as connection:
        start = time.perf_counter()
        for path, body in requests:
            connection.post(path, body)
        return (time.perf_counter() - start) / len(requests)


def repeat(port, path, body, count):
    """A contender that sends one request so many times."""
    return partial(one_after_another, port, [(path, body)] * count)


def all_at_once(ports, path, body, count):
    """Seconds a request, with one request always under way on a connection to each port."""
    with ExitStack() as stack, selectors.DefaultSelector() as selector:
        connections = [stack.enter_context(Connection(port)) for port in ports]
        start, sent, answered = time.perf_counter(), len(ports), 0
        for connection in connections:
            selector.register(connection.socket, selectors.EVENT_READ, connection)
            connection.send(path, body)
        while answered < count:
            for key, _ in selector.select():
                key.data.receive()
                answered += 1
                if sent < count:
                    key.data.send(path, body)
                    sent += 1
        return (time.perf_counter() - start) / count
