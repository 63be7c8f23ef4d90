"""A program that feeds sessions with whichever release of the SDK it finds.

It prints where that SDK lies. Then each line of input names a job and its arguments, in JSON, and
gets the seconds that the job took.
"""

import asyncio
import gc
import json
import sys
import time
from functools import cache

import numpy as np

import tdserve_client
from tdserve_client import AsyncClient, Client

STREAMED_ROWS = 100_000


@cache
def columns(file):
    return dict(np.load(file))


@cache
def rows(file, form):
    """Made beforehand, so that only `add` is timed."""
    names = "obs", "reward", "next_obs", "terminated"
    given = [columns(file)[name][:STREAMED_ROWS] for name in names]
    made = list(zip(*(c if form == "numpy" else c.tolist() for c in given), strict=True))
    gc.freeze()  # or the collector would walk them, on the SDK's time
    return made


def send(session, file):
    session.send(**columns(file))


async def send_async(session, file):
    await session.send(**columns(file))


def add(session, file, form):
    with session.stream() as stream:
        for obs, reward, next_obs, terminated in rows(file, form):
            stream.add(obs, reward, next_obs, terminated)


async def add_async(session, file, form):
    async with session.stream() as stream:
        for obs, reward, next_obs, terminated in rows(file, form):
            await stream.add(obs, reward, next_obs, terminated)


def add_event(session, file, form):
    with session.stream() as stream:
        for obs, reward, _, terminated in rows(file, form):
            stream.add_event(obs, reward, terminated, episode="one")


def main():
    jobs = {job.__name__: job for job in (send, send_async, add, add_async, add_event)}
    connect = cache(lambda kind, url: kind(url, key=""))
    print(tdserve_client.__file__, flush=True)
    with asyncio.Runner() as runner:
        for job, url, name, *arguments in map(json.loads, sys.stdin):
            session = connect(AsyncClient if job.endswith("_async") else Client, url).session(name)
            start = time.perf_counter()
            if coroutine := jobs[job](session, *arguments):
                runner.run(coroutine)
            print(time.perf_counter() - start, flush=True)


if __name__ == "__main__":
    main()
