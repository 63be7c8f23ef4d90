"""Answer questions so that one solve serves all who ask, and nobody holds a thread while waiting.

A light question is answered at once. A heavy one joins its session's line, which is served in
rounds: wait for a lane, freeze one version for all who are in line by then, and answer them. So a
session has one frozen copy under way, however many read it and however fast it is written.
"""

import asyncio
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

from tdserve.errors import Problem
from tdserve.learning import Outdated
from tdserve.sessions.answers import Finish, Question
from tdserve.sessions.journal import Journal
from tdserve.sessions.lanes import LIGHT, MEDIUM, Lane, Lanes, Reply


class _Attempt(NamedTuple):
    stamp: int
    """Of the version that was found."""
    asked: dict[Question, Finish]
    next_weight: int
    """What to have admitted before another attempt: if none was asked, the first one's weight."""


Post = Callable[[str, Callable[[Journal], _Attempt]], Awaitable[_Attempt]]


@dataclass
class _Line:
    waiting: dict[Question, asyncio.Future[Reply]] = field(default_factory=dict)
    under_way: dict[tuple[int, Question], asyncio.Future[Reply]] = field(default_factory=dict)
    server: asyncio.Task[None] | None = None


class Reads:
    def __init__(self, post: Post, lanes: Lanes) -> None:
        """`post` runs a job in a session's queue."""
        self._post = post
        self._lanes = lanes
        self._lines: dict[str, _Line] = {}

    async def answer(self, name: str, question: Question) -> Reply:
        try:
            return await self._answer(name, question)
        except Outdated:
            return await self._answer(name, question)

    async def _answer(self, name: str, question: Question) -> Reply:
        attempt = await self._post(name, partial(_attempt, [question], LIGHT))
        if attempt.asked:
            return await _finished(attempt.asked[question], self._lanes.light)
        line, loop = self._lines.setdefault(name, _Line()), asyncio.get_running_loop()
        line.server = line.server or loop.create_task(self._serve(name, line, attempt.next_weight))
        shared = line.under_way.get((attempt.stamp, question))
        return await asyncio.shield(
            shared or line.waiting.setdefault(question, loop.create_future())
        )

    async def _serve(self, name: str, line: _Line, weight: int) -> None:
        while line.waiting:
            try:
                async with self._lanes.admitted(weight) as lane:
                    # The session may have grown meanwhile, and others may have joined the line.
                    most = min(2 * weight, lane.ceiling)
                    attempt = await self._post(name, partial(_attempt, list(line.waiting), most))
                    weight = attempt.next_weight
                    await _answer_all(line, attempt, lane)
                    del attempt  # It holds the frozen copy.
            except Exception as error:
                while line.waiting:
                    line.waiting.popitem()[1].set_exception(error)
        del self._lines[name]


async def _answer_all(line: _Line, attempt: _Attempt, lane: Lane) -> None:
    """Whoever is in line when an attempt returns has been through the session's queue before it.

    So the version that it froze has every write that was acknowledged before they asked.
    """
    line.under_way = {(attempt.stamp, asked): line.waiting.pop(asked) for asked in attempt.asked}
    for question, finish in attempt.asked.items():
        reply = line.under_way[attempt.stamp, question]
        try:
            reply.set_result(await _finished(finish, lane))
        except Exception as error:
            reply.set_exception(error)
        del line.under_way[attempt.stamp, question]


def _finished(finish: Finish, lane: Lane) -> Awaitable[Reply]:
    return lane.run(lambda: Reply(finish()))


def _attempt(questions: list[Question], most: float, journal: Journal) -> _Attempt:
    """Ask the leading questions, for as long as their work together weighs at most `most`."""
    session, head = journal.current()
    asked: dict[Question, Finish] = {}
    shared = own = 0

    def fits(question: Question) -> bool:
        nonlocal shared
        shared = max(shared, question.shared_bytes(session))
        total = own + question.own_bytes(session)
        return shared + total <= most and (total <= MEDIUM or not asked)

    for question in questions:
        try:
            finish = question.ask(session) if fits(question) else None
            if finish is None or not fits(question):  # Asking may have shown it to be heavier.
                # After a round, try the light lane first: that round's solve may serve the rest.
                weight = LIGHT if asked else shared + question.own_bytes(session)
                return _Attempt(head.stamp, asked, weight)
            asked[question], own = finish, own + question.own_bytes(session)
        except Problem as problem:
            asked[question] = partial(_refuse, problem)
    return _Attempt(head.stamp, asked, LIGHT)


def _refuse(problem: Problem) -> list[bytes]:
    raise problem
