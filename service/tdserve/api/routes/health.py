"""Liveness, readiness and metrics."""

import asyncio
from typing import Literal

from fastapi import Request, Response
from pydantic import BaseModel, Field

from tdserve import __version__
from tdserve.api import metrics
from tdserve.api.context import Reader, Worker
from tdserve.api.reference import documented, new_router, problems
from tdserve.errors import StorageUnavailable

router = new_router("Operations")


class Liveness(BaseModel):
    """The process answers."""

    status: Literal["ok"] = Field(description="Always `ok`.")
    version: str = Field(description="The server's release.", examples=["1.1.0"])


class Readiness(BaseModel):
    """The kernels are loaded and the database can take a write."""

    status: Literal["ready"] = Field(description="Always `ready`.")


@router.get("/healthz")
async def check_liveness() -> Liveness:
    """Needs no key, and does not touch the database."""
    return Liveness(status="ok", version=__version__)


@router.get("/readyz", responses=problems(StorageUnavailable))
async def check_readiness(request: Request) -> Readiness:
    """Needs no key. Fails while the database is away, silent or read-only."""
    worker: Worker = request.state.worker
    await worker.sessions.probe()
    return Readiness(status="ready")


@router.get(
    "/metrics",
    response_class=Response,
    **documented(replies={200: {"content": {"text/plain": {"schema": {"type": "string"}}}}}),
)
async def get_metrics(call: Reader) -> Response:
    """Prometheus metrics, summed over this replica's workers. Warnings span the database."""
    counts = await call.sessions.examiner.counts()
    return Response(await asyncio.to_thread(metrics.scrape, counts), media_type=metrics.MEDIA_TYPE)
