"""Latency beside other work, memory for one request, and the time to start."""

import json
import multiprocessing
import subprocess
import sys
import time
from functools import partial

import numpy as np

from benchmarks.report import interleave, timed
from benchmarks.servers import peak_bytes, reset_peak
from benchmarks.speed.load import (
    PROBLEM,
    ROWS,
    Body,
    Connection,
    as_arrow,
    as_json,
    new_session,
    one_after_another,
)

DEPENDENCIES = (
    "alembic.command, fastapi, httpx, numba, prometheus_client, pyarrow.compute, pyarrow.csv, "
    "pydantic_settings, scipy.linalg, scipy.special, sqlalchemy, typer, uvicorn"
)


def large_bodies():
    """Of about 32 MB each."""
    return {"Arrow": as_arrow(PROBLEM.columns(121_000)), "JSON": as_json(PROBLEM.columns(46_500))}


def _flood(port, path, body, stop):
    with Connection(port) as connection:
        for _ in range(10_000):
            if stop.is_set():
                return
            connection.post(path, body)


def predict(report, rig):
    report.heading("predict on one session while another takes 32 MB batches")
    server = rig.server()
    path, other = new_session(server), new_session(server)
    one_after_another(server.port, [(path, as_arrow(PROBLEM.columns(ROWS)))])
    query = Body(json.dumps({"obs": PROBLEM.features[:1].tolist()}).encode())

    predicting = path.replace("transitions", "predict")

    def p99(port=server.port, path=predicting):
        times = []
        with Connection(port) as connection:
            for _ in range(500):
                time.sleep(0.002)  # Back to back, the quick moments would be sampled most.
                start = time.perf_counter()
                connection.post(path, query)
                times.append(time.perf_counter() - start)
        return np.quantile(times, 0.99) * 1000

    def p99_beside(body):
        stop = multiprocessing.Event()
        writer = multiprocessing.Process(target=_flood, args=(server.port, other, body, stop))
        writer.start()
        try:
            return p99()
        finally:
            stop.set()
            writer.join()
            assert writer.exitcode == 0

    loaded = {name: partial(p99_beside, body) for name, body in large_bodies().items()}
    times = interleave(
        {"the idle ceiling": partial(p99, rig.baselines, "/ceiling"), "idle": p99, **loaded},
        rounds=3,
    )
    for name in times:
        report.figure(f"p99, {name}", times[name], "ms")
    for name in loaded:
        report.ratio(f"beside {name} / idle", times[name] / times["idle"], most=10)


def memory(report, rig):
    report.heading("Peak memory for one request of 32 MB, over its body's size")
    for name, body in large_bodies().items():
        server = rig.server()  # A fresh process, with no freed memory to use again.
        path = new_session(server)
        reset_peak(server)
        before = peak_bytes(server)
        one_after_another(server.port, [(path, body)])
        report.ratio(name, (peak_bytes(server) - before) / len(body.data), most=4)


def start(report, rig):
    report.heading("A second start")
    server = rig.server()
    server.env["PYTHONDONTWRITEBYTECODE"] = ""  # The dependencies have their bytecode too.

    def restart():
        server.stop()
        return timed(server.start)()

    # Ending at once leaves the interpreter's shutdown out of the figure.
    imports = [sys.executable, "-c", f"import {DEPENDENCIES}, os; os._exit(0)"]
    times = interleave(
        {"importing": timed(subprocess.check_call, imports), "ready": restart}, rounds=5
    )
    for name in times:
        report.figure(name, times[name], "s")
    report.ratio("ready / importing the dependencies", times["ready"] / times["importing"], most=2)
