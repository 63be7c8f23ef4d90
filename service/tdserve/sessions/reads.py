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
from tdserve.sessions.answers import Finish, Question
from tdserve.sessions.journal import Journal
from tdserve.sessions.lanes import LIGHT, MEDIUM, Lane, Lanes, Reply


class _Attempt(NamedTuple):
    stamp: int
    """Of the version that was found."""
    asked: dict[Question, Finish]
    needed: int
    """If none was light enough to ask, the weight of the first."""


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
        attempt = await self._post(name, partial(_attempt, [question], LIGHT))
        if attempt.asked:
            return await _finished(attempt.asked[question], self._lanes.light)
        line, loop = self._lines.setdefault(name, _Line()), asyncio.get_running_loop()
        line.server = line.server or loop.create_task(self._serve(name, line, attempt.needed))
        shared = line.under_way.get((attempt.stamp, question))
        return await asyncio.shield(
            shared or line.waiting.setdefault(question, loop.create_future())
        )

    async def _serve(self, name: str, line: _Line, weight: int) -> None:
        while line.waiting:
            try:
                async with self._lanes.admitted(weight) as lane:
                    # Work in another lane has been admitted by its weight, and must keep near it.
                    most = LIGHT if weight <= LIGHT else min(2 * weight, lane.ceiling)
                    weight = await self._round(name, line, lane, most)
            except Exception as error:
                while line.waiting:
                    line.waiting.popitem()[1].set_exception(error)
        del self._lines[name]

    async def _round(self, name: str, line: _Line, lane: Lane, most: float) -> int:
        """Returns the weight for the next round, which is 0 until that is known.

        Whoever is in line when the attempt returns has been through the session's queue before it.
        So the version that it froze has every write that was acknowledged before they asked.
        """
        stamp, asked, needed = await self._post(name, partial(_attempt, list(line.waiting), most))
        line.under_way = {(stamp, question): line.waiting.pop(question) for question in asked}
        for question, finish in asked.items():
            try:
                line.under_way[stamp, question].set_result(await _finished(finish, lane))
            except Exception as error:
                line.under_way[stamp, question].set_exception(error)
            del line.under_way[stamp, question]
        return needed


def _finished(finish: Finish, lane: Lane) -> Awaitable[Reply]:
    return lane.run(lambda: Reply(finish()))


def _attempt(questions: list[Question], most: float, journal: Journal) -> _Attempt:
    """Ask the leading questions, for as long as their work together weighs at most `most`."""
    session, head = journal.current()
    asked: dict[Question, Finish] = {}
    shared = own = 0
    for question in questions:
        try:
            shared = max(shared, session.learner.bytes_to_reach(question.depth))
            own += question.own_bytes(session)
            if shared + own > most or (asked and own > MEDIUM):
                break
            asked[question] = question.ask(session)
        except Problem as problem:
            asked[question] = partial(_refuse, problem)
    return _Attempt(head.stamp, asked, 0 if asked else shared + own)


def _refuse(problem: Problem) -> list[bytes]:
    raise problem
