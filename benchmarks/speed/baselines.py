"""The services that tdserve is measured against, under the same uvicorn."""

import subprocess
import sys
from contextlib import contextmanager

import numpy as np
from fastapi import FastAPI, Request
from pydantic import BaseModel

from tests.support.postgres import free_port
from tests.support.requests import eventually, is_listening

app = FastAPI()


class Batch(BaseModel):
    obs: list[list[float]]
    reward: list[float]
    next_obs: list[list[float]]
    terminated: list[bool]


@app.post("/ceiling")
async def ceiling(request: Request):
    """Reads the body and discards it."""
    return {"bytes": len(await request.body())}


@app.post("/v1/sessions/drain/transitions")
async def drain(request: Request):
    """Discards each piece of the body as it comes, and gives a receipt that the SDK accepts."""
    async for _ in request.stream():
        pass
    return {"accepted": 0, "transitions": 0, "duplicate": False, "notes": []}


@app.post("/plain")
async def plain(batch: Batch):
    """TD(0) as most would first write it. It stores nothing."""
    obs, next_obs = np.array(batch.obs), np.array(batch.next_obs)
    theta = np.zeros(obs.shape[1])
    for phi, reward, after, ended in zip(
        obs, batch.reward, next_obs, batch.terminated, strict=True
    ):
        theta += 0.01 * (reward + (0 if ended else 0.9 * theta @ after) - theta @ phi) * phi
    return {"theta": theta.tolist()}


@contextmanager
def running():
    port = free_port()
    options = ["--port", str(port), "--log-level", "warning", "--timeout-keep-alive", "600"]
    with subprocess.Popen(
        [sys.executable, "-m", "uvicorn", f"{__name__}:app", *options]
    ) as process:
        try:
            eventually(lambda: is_listening(port))
            yield port
        finally:
            process.terminate()
