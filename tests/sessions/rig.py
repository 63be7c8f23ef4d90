"""A registry in this process, whose wide solves wait at a gate."""

import asyncio
import json
import threading

from tdserve.learning.statistics import fit
from tdserve.limits import Limits
from tdserve.sessions import catalogue
from tdserve.sessions.ingestion import Write
from tdserve.sessions.registry import Registry
from tests.support.requests import random_batch

WIDE = 200


class Rig:
    def __init__(self, location, monkeypatch):
        self.registry = Registry(location, Limits())
        self.solves, self.gate, solve = [], threading.Event(), fit.solve

        def gated(system, transitions, *rest):
            if threading.current_thread().name.startswith("read") and len(system.b) == WIDE:
                self.solves.append(transitions)
                assert self.gate.wait(60)
            return solve(system, transitions, *rest)

        monkeypatch.setattr(fit, "solve", gated)

    async def create(self, name, size=WIDE, **config):
        body = json.dumps({"discount": 0.9, "features": size} | config).encode()
        await self.registry.run(name, catalogue.create, body)
        await self.write(name, 10, size)

    async def write(self, name, rows=1, size=WIDE):
        body = json.dumps(random_batch(rows, size=size)).encode()
        return (await self.registry.ingest(name, Write(body, None))).transitions

    def ask(self, name, question):
        return asyncio.ensure_future(self.registry.reads.answer(name, question))

    async def until_solving(self, count=1):
        async with asyncio.timeout(60):
            while len(self.solves) < count:
                await asyncio.sleep(0.005)
