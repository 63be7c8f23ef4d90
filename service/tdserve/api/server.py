"""Run the application under uvicorn, in one process or several."""

import gc
import os
import signal
import socket
import sys
import tempfile
import threading
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from typing import TYPE_CHECKING

import uvicorn
from threadpoolctl import threadpool_limits
from uvicorn.config import STARTUP_FAILURE
from uvicorn.supervisors import Multiprocess

from tdserve.api import logs
from tdserve.api.protocol import Protocol
from tdserve.api.settings import Settings
from tdserve.storage import Database, describe_location

if TYPE_CHECKING:
    from fastapi import FastAPI

# Longer than the idle time of most clients and proxies, so that they close first.
_KEEP_ALIVE_SECONDS = 75


def run(settings: Settings, announce: Callable[[str], None]) -> None:
    """Ends the process when it is told to stop."""
    # Uvicorn raises the signal again once it has stopped cleanly.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        _serve(settings, announce)
    except KeyboardInterrupt:
        sys.stderr.flush()
        os._exit(0)  # Python would wait for a thread that is past the shutdown timeout.


def _serve(settings: Settings, announce: Callable[[str], None]) -> None:
    with ExitStack() as stack:
        listener = stack.enter_context(_bind(settings.host, settings.port))
        database = Database(settings.database)  # Opening it migrates it, once for all workers.
        database.close()
        if settings.workers > 1:
            folder = stack.enter_context(tempfile.TemporaryDirectory(prefix="tdserve-metrics-"))
            os.environ["PROMETHEUS_MULTIPROC_DIR"] = folder
        _load_kernels(announce)
        config = uvicorn.Config(
            partial(_start_worker, settings),
            factory=True,
            workers=settings.workers,
            lifespan="on",
            http=Protocol,
            ws="none",
            log_config=logs.configuration(settings.log_level),
            access_log=False,
            server_header=False,
            proxy_headers=False,
            timeout_keep_alive=_KEEP_ALIVE_SECONDS,
            timeout_graceful_shutdown=settings.shutdown_timeout_seconds,
            timeout_worker_healthcheck=60,
        )
        listener.listen(config.backlog)
        host = f"[{settings.host}]" if ":" in settings.host else settings.host
        announce(f"tdserve is at http://{host}:{listener.getsockname()[1]}")
        novelty = ", a new database" if database.is_new else ""
        announce(f"Its data is in {describe_location(settings.database)}{novelty}")
        if settings.workers > 1:
            _Supervisor(config, sockets=[listener]).run()
        else:
            uvicorn.Server(config).run([listener])


class _Supervisor(Multiprocess):
    """It replaces a worker that dies, and gives up if the new one cannot start."""

    def run(self) -> None:
        super().run()
        if any(worker.exitcode == STARTUP_FAILURE for worker in self.processes):
            raise OSError("A worker could not start, so the server has stopped. Its log says why.")

    def keep_subprocess_alive(self) -> None:
        for worker in self.processes:
            worker.child_conn.close()  # Or one that dies as it is pinged is waited for in vain.
        super().keep_subprocess_alive()


def _bind(host: str, port: int) -> socket.socket:
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    listener = socket.socket(family, socket.SOCK_STREAM, socket.IPPROTO_TCP)
    if os.name == "posix":  # On Windows it would let two servers have one port.
        listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    try:
        listener.bind((host, port))
    except OSError as error:
        listener.close()
        raise OSError(
            f"Cannot listen on {host}:{port}: {error.strerror}. Choose another --host or --port."
        ) from None
    return listener


def _load_kernels(announce: Callable[[str], None]) -> None:
    """Before any worker starts, so that they find the kernels cached and no request waits."""
    from tdserve.sessions.warmup import warm_up

    def compiling() -> None:
        gc.enable()  # Unlike loading, that makes much garbage.
        announce("Compiling the kernels. Only a first start does this.")

    notice = threading.Timer(5, compiling)
    notice.start()
    try:
        warm_up()
    finally:
        notice.cancel()
    gc.freeze()
    gc.enable()


def _start_worker(settings: Settings) -> "FastAPI":
    # Imported late: prometheus_client looks for its shared folder on import.
    from tdserve.api.app import create_app
    from tdserve.sessions.warmup import warm_up

    # The launcher has migrated, so a worker can replace another while the database is away.
    app = create_app(settings, migrate=False)
    # Requests already run in parallel, and sums must not depend on a count of threads.
    threadpool_limits(1)
    # Beside a large parse, a small request waits this long each time that it needs the GIL.
    sys.setswitchinterval(0.0002)
    warm_up()
    # A full collection would otherwise walk all that this and the imports made, pausing requests.
    gc.freeze()
    return app
