"""Transitions a second."""

import json
import sys
import uuid
from dataclasses import replace
from functools import partial

import httpx
import numpy as np

from benchmarks import kernels
from benchmarks.report import interleave, timed
from benchmarks.speed.load import (
    FEATURES,
    PROBLEM,
    ROWS,
    Body,
    all_at_once,
    as_arrow,
    as_json,
    new_session,
    one_after_another,
    repeat,
    sparse_rows,
)
from tdserve_client import Client
from tests.support.problems import example_2, gridworld
from tests.support.server import Server

SINGLE = Body(json.dumps({k: v[0].tolist() for k, v in PROBLEM.columns(1).items()}).encode())


def through_httpx(port, path, body, count):
    """Like `repeat`, with the client that the SDK is built on."""

    def run():
        def post():
            headers = {"Content-Type": body.content_type, "Idempotency-Key": uuid.uuid4().hex}
            http.post(path, content=body.data, headers=headers).raise_for_status()

        with httpx.Client(
            base_url=f"http://127.0.0.1:{port}", trust_env=False, timeout=120
        ) as http:
            return timed(post, count=count)()

    return run


def batches(report, rig):
    columns, server = PROBLEM.columns(ROWS), rig.server()
    arrow, text = as_arrow(columns), as_json(columns)
    for client, send in ("httpx", through_httpx), ("a bare socket", repeat):
        report.heading(f"{FEATURES} features, {ROWS:,} rows a request, from {client}")
        contenders = {
            "ceiling, Arrow": send(rig.baselines, "/ceiling", arrow, 20),
            "plain, JSON": send(rig.baselines, "/plain", text, 1),
            "averaged_td, JSON": send(server.port, new_session(server), text, 4),
        }
        for algorithm in ("td", "averaged_td", "ctd"):
            path = new_session(server, algorithm=algorithm)
            contenders[f"{algorithm}, Arrow"] = send(server.port, path, arrow, 20)
        rate = {name: ROWS / seconds for name, seconds in interleave(contenders).items()}
        for name in rate:
            report.figure(name, rate[name], "rows/s")
        for algorithm, share in ("td", 0.5), ("averaged_td", 0.5), ("ctd", 0.3):
            name = f"{algorithm}, Arrow"
            report.ratio(f"{name} / ceiling", rate[name] / rate["ceiling, Arrow"], least=share)
        for name, least in ("td, Arrow", 30), ("averaged_td, Arrow", 30), ("averaged_td, JSON", 10):
            report.ratio(f"{name} / plain", rate[name] / rate["plain, JSON"], least=least)


def sdk(report, rig):
    report.heading("The same rows through the SDK's send, beside SwiftTD in process")
    columns = PROBLEM.columns(ROWS)
    rival, rewards = kernels.swift(FEATURES), columns["reward"].tolist()

    with Client(rig.server().url) as client:
        session = client.create("sdk", discount=0.9, features=FEATURES)
        feed = partial(timed, kernels.feed, rival, count=5)
        times = interleave(
            {
                "send, from NumPy arrays": timed(partial(session.send, **columns), count=20),
                "SwiftTD, from NumPy rows": feed(columns["obs"], rewards),
                "SwiftTD, from lists": feed(columns["obs"].tolist(), rewards),
            }
        )
    for name in times:
        report.figure(name, ROWS / times[name], "rows/s")
    ours, *theirs = times
    for name in theirs:
        report.ratio(f"send / {name}", times[name] / times[ours], least=1)
    kernels.report_errors(report, FEATURES)


def singles(report, rig):
    report.heading("One transition a request, 32 connections, one session")
    server = rig.server()
    times = interleave(
        {
            "ceiling": partial(all_at_once, [rig.baselines] * 32, "/ceiling", SINGLE, 4000),
            "tdserve": partial(all_at_once, [server.port] * 32, new_session(server), SINGLE, 4000),
        }
    )
    for name in times:
        report.figure(name, 1 / times[name], "requests/s")
    report.ratio("tdserve / ceiling", times["ceiling"] / times["tdserve"], least=1 / 3)


def sparse(report, rig):
    report.heading("Sparse rows, 32 active features, 100 rows a request, statistics off")
    server, rng = rig.server(), np.random.default_rng(0)

    def body(size):
        obs, reward = sparse_rows(rng, 100, size), rng.random(100)
        return as_arrow({"obs": obs, "reward": reward, "next_obs": sparse_rows(rng, 100, size)})

    def contender(size):
        path = new_session(server, features={"kind": "sparse", "size": size}, statistics=False)
        # Enough requests in a round to take in their share of the checkpoints.
        return partial(one_after_another, server.port, [(path, body(size)) for _ in range(1000)])

    times = interleave({f"2^{n} features": contender(2**n) for n in (12, 20)}, rounds=5)
    for name in times:
        report.figure(name, times[name] * 1000, "ms a request")
    report.ratio("2^20 / 2^12", times["2^20 features"] / times["2^12 features"], most=3)


def scaling(report, rig):
    report.heading("Ten times as much, in time for each transition")
    server = rig.server()
    bodies = {rows: as_arrow(PROBLEM.columns(rows)) for rows in (ROWS, 10 * ROWS)}

    def contender(requests=10, rows=ROWS, sessions=1):
        def run():
            paths = [new_session(server) for _ in range(sessions)]
            plan = [(path, bodies[rows]) for _ in range(requests) for path in paths]
            return one_after_another(server.port, plan) / rows

        return run

    times = interleave(
        {
            "base": contender(),
            "10 × the transitions": contender(requests=100),
            "10 × the batch size": contender(rows=10 * ROWS),
            "10 × the sessions": contender(sessions=10),
        },
        rounds=5,
    )
    for name in list(times)[1:]:
        report.ratio(name, times[name] / times["base"], most=1.3)


def postgres(report, rig):
    report.heading("PostgreSQL on the same machine")
    url, arrow = rig.postgres().new_database(), as_arrow(PROBLEM.columns(ROWS))
    sqlite, first, second = rig.server(), rig.server(url), rig.server(url)
    one, two = [first.port] * 2, [first.port, second.port]

    def writers(ports, body, count):
        return partial(all_at_once, ports, new_session(first), body, count)

    large = interleave(
        {
            "SQLite": repeat(sqlite.port, new_session(sqlite), arrow, 20),
            "PostgreSQL": repeat(first.port, new_session(first), arrow, 20),
            "PostgreSQL, 2 writers on one replica": writers(one, arrow, 20),
            "PostgreSQL, 2 writers on two replicas": writers(two, arrow, 20),
        }
    )
    for name in large:
        report.figure(name, ROWS / large[name], "rows/s")
    report.ratio("PostgreSQL / SQLite", large["SQLite"] / large["PostgreSQL"], least=0.7)
    small = {
        "single rows, 32 writers on one replica": writers(one * 16, SINGLE, 2000),
        "single rows, 32 writers on two replicas": writers(two * 16, SINGLE, 2000),
    }
    for name, seconds in interleave(small, rounds=5).items():
        report.figure(name, 1 / seconds, "requests/s")


# The check has no setting, so its absence takes a server of its own.
_UNCHECKED = """
from tdserve.cli.main import main
from tdserve.learning import statistics

statistics.Returns = lambda *_: None
main()
"""


def check(report, rig):
    report.heading("Speed with the check against returns, over that without it")
    unchecked = Server(rig.new_file(), command=(sys.executable, "-c", _UNCHECKED))
    servers = {"with": rig.server(), "without": rig.enter_context(unchecked)}
    ids = {"episode": np.arange(ROWS) // 256}
    table = gridworld().columns(ROWS)
    cases = {
        f"{FEATURES} features": (FEATURES, PROBLEM.columns(ROWS)),
        f"{FEATURES} features, with ids": (FEATURES, PROBLEM.columns(ROWS) | ids),
        "a table of 25": ("table", table),
        "a table of 25, with ids": ("table", table | ids),
        "a table of 100, all linked": ("table", replace(example_2(), basis=None).columns(ROWS)),
    }

    def young(server, features, body):
        return repeat(server.port, new_session(server, features=features), body, 62)()

    for case, (features, columns) in cases.items():
        body, contenders = as_arrow(columns), {}
        for name, server in servers.items():
            path = new_session(server, features=features)
            contenders[name, "first million rows"] = partial(young, server, features, body)
            contenders[name, "later"] = repeat(server.port, path, body, 62)
        times = interleave(contenders)
        for stage in "first million rows", "later":
            share = times["without", stage] / times["with", stage]
            report.ratio(f"{case}, {stage}", share, least=0.85)
