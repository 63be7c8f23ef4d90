"""A loopback proxy that spoils chosen requests, and keeps a record of all of them."""

import socket
import threading
import time
from collections import deque
from contextlib import closing, contextmanager, suppress
from http.client import HTTPConnection
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from itertools import cycle
from typing import NamedTuple

PASS, LOSE_REQUEST, LOSE_REPLY = "pass", "lose request", "lose reply"


class Answer(NamedTuple):
    """A reply of the proxy's own; the request goes no further."""

    status: int
    body: bytes = b""
    headers: tuple = ()


class Seen(NamedTuple):
    path: str
    key: str | None
    size: int
    time: float
    body: bytes


class Proxy(ThreadingHTTPServer):
    """Each request meets the next fate in `script`: one of the above, or an event to wait for.

    Requests go to the ports in turn. `begun` has each one's key as soon as its head has come. One
    whose body stops short meets no fate, and is kept in `dropped`.
    """

    def __init__(self, *ports):
        super().__init__(("127.0.0.1", 0), Handler)
        self.upstreams = cycle(ports)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.script = deque()
        self.seen, self.begun, self.dropped = [], [], []
        threading.Thread(target=self.serve_forever, args=(0.01,), daemon=True).start()

    def play(self, *fates):
        for record in self.seen, self.begun, self.dropped:
            record.clear()
        self.script = deque(fates)

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()


class Handler(BaseHTTPRequestHandler):
    def relay(self):
        proxy = self.server
        key, size = self.headers.get("Idempotency-Key"), int(self.headers.get("Content-Length", 0))
        proxy.begun.append(key)
        if len(body := self.rfile.read(size)) < size:
            proxy.dropped.append(body)
            return
        fate = proxy.script.popleft() if proxy.script else PASS
        proxy.seen.append(Seen(self.path, key, len(body), time.monotonic(), body))
        if isinstance(fate, threading.Event):
            fate.wait(60)
        if fate == LOSE_REQUEST:
            return
        answer = fate if isinstance(fate, Answer) else self.forward(body)
        if fate == LOSE_REPLY:
            return
        self.send_response(answer.status)
        for header in (*answer.headers, ("Content-Length", str(len(answer.body)))):
            self.send_header(*header)
        with suppress(ConnectionError):  # the client may have given up
            self.end_headers()
            self.wfile.write(answer.body)

    do_GET = do_POST = do_PUT = do_DELETE = relay

    def forward(self, body):
        with closing(HTTPConnection("127.0.0.1", next(self.server.upstreams))) as upstream:
            upstream.request(self.command, self.path, body, dict(self.headers))
            reply = upstream.getresponse()
            return Answer(reply.status, reply.read())

    def log_message(self, *_):
        pass


@contextmanager
def dead_url():
    """An address that refuses connections, held so that nothing else can take it."""
    with socket.socket() as holder:
        holder.bind(("127.0.0.1", 0))
        yield f"http://127.0.0.1:{holder.getsockname()[1]}"
