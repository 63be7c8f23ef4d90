"""The application."""

import asyncio
import multiprocessing
import signal
import threading
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from functools import cache, partial
from types import FrameType

from fastapi import FastAPI

from tdserve import __version__, formats, learning
from tdserve.api import problems, reference
from tdserve.api.bodies import Intake
from tdserve.api.context import Worker
from tdserve.api.observer import Observer
from tdserve.api.routes import answers, health, pages, sessions, snapshots, theory, transitions
from tdserve.api.settings import Settings
from tdserve.sessions.registry import Registry


def create_app(settings: Settings | None = None) -> FastAPI:
    app = FastAPI(
        title="tdserve",
        version=__version__,
        lifespan=partial(_lifespan, settings or Settings()),
        docs_url=None,  # FastAPI's pages load their scripts from another host.
        redoc_url=None,
        redirect_slashes=False,
    )
    # Routes are tried in order, so the busiest come first. `include_router` would add a layer
    # that costs each request about as much as parsing a transition does.
    for group in (transitions, answers, sessions, snapshots, theory, health, pages):
        app.router.routes.extend(group.router.routes)
    problems.install(app)
    app.add_middleware(Observer)
    app.openapi = cache(partial(reference.build_spec, app))  # type: ignore[method-assign]
    return app


@asynccontextmanager
async def _lifespan(settings: Settings, _: FastAPI) -> AsyncIterator[dict[str, Worker]]:
    learning.warm_up()
    formats.warm_up()
    worker = Worker(settings, Registry(settings.database, settings), Intake(settings))
    _end_streams_on_exit(worker.intake)
    _stop_with_parent()
    try:
        yield {"worker": worker}
    finally:
        await worker.sessions.close()


def _end_streams_on_exit(intake: Intake) -> None:
    """Uvicorn waits for requests in flight before it tells the app, and a stream never ends."""
    if threading.current_thread() is not threading.main_thread():
        return

    def stop(number: int, frame: FrameType | None) -> None:
        intake.stopping = True
        if callable(handler := previous[number]):
            handler(number, frame)

    previous = {int(n): signal.signal(n, stop) for n in (signal.SIGINT, signal.SIGTERM)}


def _stop_with_parent() -> None:
    """A worker whose supervisor was killed would otherwise keep the port for ever."""
    if parent := multiprocessing.parent_process():
        loop = asyncio.get_running_loop()

        def stop() -> None:
            loop.remove_reader(parent.sentinel)
            signal.raise_signal(signal.SIGTERM)

        loop.add_reader(parent.sentinel, stop)
