"""What counting warnings may spend, and whom it may keep waiting."""

import asyncio
import threading
from contextlib import closing
from types import SimpleNamespace

import pytest

from tdserve.sessions import allowance, examiner
from tdserve.sessions.allowance import Allowance
from tdserve.storage import Contents, Database, Finding, Findings, Store


def test_a_long_solve_holds_up_no_count_no_write_and_no_small_session(play):
    async def scene(rig):
        await rig.create("wide")
        assert (await rig.registry.examiner.counts()).unexamined == 1
        await rig.until_solving()
        assert rig.registry.lanes.held_bytes > 0
        assert await rig.write("wide") == 11
        await rig.registry.probe()
        await rig.create("small", 3)
        assert (await rig.registry.examiner.counts()).unexamined == 1
        rig.gate.set()
        while (await rig.registry.examiner.counts())[1:] != (0, 0):
            await asyncio.sleep(0.01)
        assert rig.solves == [10, 11]

    play(scene)


def test_a_spent_allowance_leaves_one_small_session_to_each_request(play, monkeypatch):
    monkeypatch.setattr(Allowance, "seconds", -1)

    async def scene(rig):
        for name in "abc":
            await rig.create(name, 3)
        left = [(await rig.registry.examiner.counts()).unexamined for _ in range(3)]
        assert left == [2, 1, 0]
        await rig.create("wide")
        assert [(await rig.registry.examiner.counts()).unexamined for _ in range(3)] == [1] * 3
        assert rig.solves == []

    play(scene)


def test_requests_do_not_pile_up_behind_a_silent_database(play, monkeypatch):
    queries, answers = [], threading.Event()

    async def scene(rig):
        await rig.create("s", 3)
        before = await rig.registry.examiner.counts()
        monkeypatch.setattr(examiner, "_PATIENCE_SECONDS", 0.05)
        monkeypatch.setattr(Findings, "counts", lambda _: queries.append(1) or answers.wait(60))
        assert [await rig.registry.examiner.counts() for _ in range(20)] == [before] * 20
        assert queries == [1]

    try:
        play(scene)
    finally:
        answers.set()


def test_an_overdraft_is_repaid_at_the_share_and_savings_are_capped(monkeypatch):
    clock = SimpleNamespace(wall=0, busy=0)
    clocks = SimpleNamespace(monotonic=lambda: clock.wall, thread_time=lambda: clock.busy)
    monkeypatch.setattr(allowance, "time", clocks)
    tenth = Allowance(0.1, 3)
    tenth.spend(setattr, clock, "busy", 8)
    for clock.wall, seconds in (0, -5), (50, 0), (60, 1), (9000, 3):
        assert tenth.seconds == pytest.approx(seconds)


def test_a_late_finding_about_an_earlier_state_is_dropped(new_database, backend):
    with closing(Database(new_database(backend))) as database:
        store, findings, contents = Store(database, 10), Findings(database), Contents("{}", b"x")
        store.create("s", contents)
        old = Finding("s", store.head("s"), ["drift"])
        store.replace("s", contents, None)
        findings.record([old])
        assert findings.counts() == ({}, 1, 0)
        findings.record([Finding("s", store.head("s"), ["drift", "outliers"]), old])
        assert findings.counts() == ({"drift": 1, "outliers": 1}, 0, 0)
        assert (findings.due(10), findings.bytes_due("s")) == ([], None)
