"""Wide dense rows through the SDK, beside NumPy forming the same sums in process."""

import uuid

import numpy as np
from threadpoolctl import threadpool_info, threadpool_limits

from benchmarks.report import interleave, timed
from benchmarks.speed.load import walk
from tdserve_client import Client

ROWS, DISCOUNT = 32_768, 0.9


def _sums(obs, reward, next_obs):
    with threadpool_limits(1):
        return obs.T @ (obs - DISCOUNT * next_obs), obs.T @ reward, obs.T @ obs


def _race(client, size):
    rng = np.random.default_rng(0)
    path = rng.normal(size=(ROWS + 1, size))
    columns = walk(path, path[:-1, 0] + rng.normal(size=ROWS))

    def send(session=None):
        session = session or client.create(uuid.uuid4().hex, discount=DISCOUNT, features=size)
        session.send(**columns)
        return session

    contenders = {"NumPy": timed(_sums, *columns.values()), "send, to a new session": timed(send)}
    return interleave(contenders | {"send, later": timed(send, send())}, rounds=5)


def wide(report, rig):
    blas = next(pool for pool in threadpool_info() if pool["user_api"] == "blas")
    with Client(rig.server().url) as client:
        for size in 512, 1024:
            report.heading(
                f"{ROWS:,} rows of {size:,} features; BLAS for {blas.get('architecture')}"
            )
            times = _race(client, size)
            for name, seconds in times.items():
                report.figure(name, ROWS / seconds, "rows/s")
            for name in list(times)[1:]:
                report.ratio(f"{name} / NumPy ({size:,})", times["NumPy"] / times[name], least=0.6)
