"""The application."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from functools import cache, partial

from fastapi import FastAPI

from tdserve import __version__
from tdserve.api import problems, reference
from tdserve.api.bodies import Intake
from tdserve.api.context import Worker
from tdserve.api.observer import Observer
from tdserve.api.routes import (
    answers,
    bookmarks,
    files,
    health,
    pages,
    sessions,
    snapshots,
    theory,
    transitions,
)
from tdserve.api.settings import Settings
from tdserve.api.stopping import Stop
from tdserve.api.uploading import Uploads
from tdserve.sessions.registry import Registry
from tdserve.sessions.warmup import warm_up


def create_app(settings: Settings | None = None, *, migrate: bool = True) -> FastAPI:
    """Unless it is to `migrate` the database, the app starts without reaching it."""
    app = FastAPI(
        title="tdserve",
        version=__version__,
        lifespan=partial(_lifespan, settings or Settings(), migrate),
        docs_url=None,  # FastAPI's pages load their scripts from another host.
        redoc_url=None,
        redirect_slashes=False,
    )
    # Routes are tried in order, so the busiest come first. `include_router` would add a layer
    # that costs each request about as much as parsing a transition does.
    groups = transitions, answers, sessions, snapshots, bookmarks, files, theory, health, pages
    for group in groups:
        app.router.routes.extend(group.router.routes)
    problems.install(app)
    app.add_middleware(Observer)
    app.openapi = cache(partial(reference.build_spec, app))  # type: ignore[method-assign]
    return app


@asynccontextmanager
async def _lifespan(
    settings: Settings, migrate: bool, _: FastAPI
) -> AsyncIterator[dict[str, Worker]]:
    warm_up()
    registry, intake = Registry(settings.database, settings, migrate=migrate), Intake(settings)
    worker = Worker(settings, registry, intake, Uploads(settings, intake))
    stop = Stop(worker)
    try:
        yield {"worker": worker}
    finally:
        await stop.finish()
