"""The SDK, beside a bare socket and beside its own first release."""

import json
import subprocess
import sys
import tempfile
import uuid
from functools import partial
from itertools import pairwise
from pathlib import Path

import numpy as np

from benchmarks.report import interleave, timed
from benchmarks.speed import producer
from benchmarks.speed.load import FEATURES, PROBLEM, as_arrow, new_session, one_after_another
from tests.support.problems import gridworld
from tests.support.requests import Remote
from tests.support.server import clean_environment

ROOT, SDK = Path(__file__).parents[2], "clients/python"
FIRST_RELEASE = "902e19a"
SENT_ROWS, BATCH_BYTES = 1_000_000, 32 * 2**20
_BARE = "a bare socket", "drained"


class Producer:
    """`producer.py` in a process of its own, on the SDK of a checkout."""

    def __init__(self, rig, checkout):
        self._process = rig.enter_context(
            subprocess.Popen(
                [sys.executable, "-P", producer.__file__],
                env=clean_environment(PYTHONPATH=checkout / SDK),
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                text=True,
            )
        )
        if not Path(found := self._process.stdout.readline().strip()).is_relative_to(checkout):
            raise RuntimeError(f"The SDK came from {found!r}, and not from {checkout}.")

    def seconds(self, *job):
        print(json.dumps(job), file=self._process.stdin, flush=True)
        return float(self._process.stdout.readline())


def producers(rig):
    """One on today's SDK, and one on the first release's, which comes from Git's history."""
    folder = Path(rig.enter_context(tempfile.TemporaryDirectory()))
    archive = subprocess.check_output(["git", "archive", FIRST_RELEASE, SDK], cwd=ROOT)
    subprocess.run(["tar", "-x"], input=archive, cwd=folder, check=True)
    return Producer(rig, ROOT), Producer(rig, folder)


def saved(rig, columns):
    file = f"{rig.new_file()}.npz"
    np.savez(file, **columns)
    return file


def created(server, features):
    """A new session's address and name."""
    return server.url, Remote(server.http, uuid.uuid4().hex).create(features=features).name


def send(report, rig):
    report.heading(f"One send of {SENT_ROWS:,} rows of {FEATURES} features")
    server, columns = rig.server(), PROBLEM.columns(SENT_ROWS)
    (today, first), file = producers(rig), saved(rig, columns)
    count = -(-sum(column.nbytes for column in columns.values()) // BATCH_BYTES)
    cuts = pairwise(SENT_ROWS * part // count for part in range(count + 1))
    bodies = [
        as_arrow({name: c[start:stop] for name, c in columns.items()}) for start, stop in cuts
    ]

    def contenders(port, path, session):
        return {
            "a bare socket": timed(one_after_another, port, [(path, body) for body in bodies]),
            "send": partial(today.seconds, "send", *session(), file),
            "async send": partial(today.seconds, "send_async", *session(), file),
            "first release": partial(first.seconds, "send", *session(), file),
        }

    drain = f"http://127.0.0.1:{rig.baselines}", "drain"
    routes = {
        "drained": contenders(rig.baselines, "/v1/sessions/drain/transitions", lambda: drain),
        "learnt": contenders(server.port, new_session(server), partial(created, server, FEATURES)),
    }
    # A route that gathers each body before it discards it, as the ceiling does, is far slower.
    gathered = timed(one_after_another, rig.baselines, [("/ceiling", body) for body in bodies])
    routes["gathered"] = {"a bare socket": gathered}
    times = interleave({(who, to): run for to in routes for who, run in routes[to].items()})
    for (who, to), seconds in times.items():
        report.figure(f"{who}, {to}", SENT_ROWS / seconds, "rows/s")
    for (who, to), seconds in times.items():
        label, share = f"{who}, {to} / a bare socket, drained", times[_BARE] / seconds
        if who in ("send", "async send"):
            report.ratio(label, share, least=0.8)
        elif (who, to) != _BARE:
            report.figure(label, share, "×")


def stream(report, rig):
    report.heading("A stream, one row at a time, until all are durable")
    server, count = rig.server(), producer.STREAMED_ROWS
    today, first = producers(rig)
    vectors, table = saved(rig, PROBLEM.columns(count)), gridworld().columns(count)
    labels = saved(rig, table | {name: table[name].astype(str) for name in ("obs", "next_obs")})
    cases = {
        "NumPy rows": (FEATURES, vectors, "numpy"),
        "lists": (FEATURES, vectors, "lists"),
        "labels": ("table", labels, "lists"),
    }
    # The first release has no events, so its `add` stands in for them.
    rivals = {"add": "add", "add_async": "add_async", "add_event": "add"}
    for case, (features, *rows) in cases.items():
        jobs = [(today, job) for job in rivals] + [(first, job) for job in ("add", "add_async")]
        contenders = {
            (sdk, job): partial(sdk.seconds, job, *created(server, features), *rows)
            for sdk, job in jobs
        }
        times = interleave(contenders, rounds=5)
        for job, rival in rivals.items():
            report.figure(f"{case}, {job}", count / times[today, job], "rows/s")
            gain = times[first, rival] / times[today, job]
            report.ratio(f"{case}, {job} / first release's {rival}", gain, least=2)
