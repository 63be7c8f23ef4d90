"""Writers that retry while the server is killed at random moments."""

import json
import random
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import NamedTuple

import httpx

from tests.support.events import random_events
from tests.support.requests import Remote, random_batch

SHARED_WRITERS = 3
MOST_BATCHES = 1_000_000
# One session for each way of saving: mostly checkpoints, and mostly log entries.
SOLO = {
    "solo-ctd": {"algorithm": "ctd", "features": 3},
    "solo-averaged": {"algorithm": "averaged_td", "features": 100},
}
EVENTS = {"features": "table", "trace_decay": 0.5, "period": 3, "episode_timeout": 400}


class Outcome(NamedTuple):
    acknowledged: int
    stored: int
    miscounted_states: int
    """States of the shared table whose visits differ from the acknowledged ones."""
    unequal_thetas: int
    """Single-writer sessions whose θ differs, in any bit, from an unbroken run's."""
    retries: int
    duplicates: int
    """Retries of batches that were stored though their reply was lost."""


class Writer:
    def __init__(self, url, name, make_batch, route="/transitions"):
        self.url, self.name, self.make_batch, self.route = url, name, make_batch, route
        self.batches = self.rows = self.transitions = self.retries = self.duplicates = 0

    def run(self, stop):
        with httpx.Client(base_url=self.url, timeout=120, trust_env=False) as http:
            while self.batches < MOST_BATCHES and not stop.is_set():
                body = json.dumps(self.make_batch(self.batches))
                receipt = self._send(Remote(http, self.name), body, f"{id(self)}-{self.batches}")
                self.batches += 1
                self.rows += receipt["accepted"]
                self.transitions = receipt["transitions"]
                self.duplicates += receipt["duplicate"]

    def _send(self, session, body, key):
        deadline = time.monotonic() + 300
        retried = False
        while True:
            try:
                reply = session.post(self.route, content=body, key=key)
                if reply.status_code != 503:
                    self.retries += retried
                    return reply.raise_for_status().json()
            except httpx.TransportError:
                pass
            assert time.monotonic() < deadline, "the server did not come back"
            retried = True
            time.sleep(0.05)


def labelled_batch(writer, number):
    """Visits to each label count the batches, so a lost one cannot hide a doubled one."""
    rows = 1 + number % 7
    label = f"{writer}-{number % 300}"
    return {"obs": [label] * rows, "reward": [1] * rows, "terminated": [True] * rows}


def solo_batch(size, number):
    return random_batch(1 + number * 7 % 23, number, size)


def event_batch(number):
    """Of more episodes than a batch has rows, so that every kill finds many of them open."""
    rows = random_events("table", 1 + number * 7 % 23, seed=number, episodes=500)
    return [row | {"time": 10 * number} for row in rows]


def survive_kills(server, kills, seed=0):
    Remote(server.http, "shared").create(features="table", statistics=False)
    shared = [
        Writer(server.url, "shared", partial(labelled_batch, n)) for n in range(SHARED_WRITERS)
    ]
    solo = []
    for name, config in SOLO.items():
        Remote(server.http, name).create(**config)
        solo.append(Writer(server.url, name, partial(solo_batch, config["features"])))
    Remote(server.http, "solo-events").create(**EVENTS)
    events = Writer(server.url, "solo-events", event_batch, "/events")
    writers, stop, moments = [*shared, *solo, events], threading.Event(), random.Random(seed)
    with ThreadPoolExecutor(len(writers)) as pool:
        running = [pool.submit(writer.run, stop) for writer in writers]
        try:
            for _ in range(kills):
                time.sleep(moments.uniform(0.05, 0.6))
                server.kill()
                server.start()
        finally:
            stop.set()
        for writer in running:
            writer.result()
    names = {writer.name for writer in writers}
    return Outcome(
        acknowledged=sum(writer.rows for writer in shared + solo) + events.transitions,
        stored=sum(Remote(server.http, name).theta()["transitions"] for name in names),
        miscounted_states=_miscounted_states(server, shared),
        unequal_thetas=sum(not _equals_unbroken_run(server, writer) for writer in [*solo, events]),
        retries=sum(writer.retries for writer in writers),
        duplicates=sum(writer.duplicates for writer in writers),
    )


def _miscounted_states(server, writers):
    sent = Counter(
        label for w in writers for n in range(w.batches) for label in w.make_batch(n)["obs"]
    )
    states = Remote(server.http, "shared").get("/values").json()["states"]
    visits = Counter({row["state"]: row["visits"] for row in states})
    return len((sent - visits) + (visits - sent))


def _equals_unbroken_run(server, writer):
    session = Remote(server.http, writer.name)
    unbroken = Remote(server.http, f"{writer.name}-unbroken").create(
        **session.get().json()["config"]
    )
    for number in range(writer.batches):
        unbroken.post(writer.route, writer.make_batch(number)).raise_for_status()
    return unbroken.theta() == session.theta()
