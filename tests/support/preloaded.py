"""Importing this does the loading that forks inherit."""

import gc

import tdserve.api.app
import tdserve.api.server
import tdserve.cli.main
import tdserve.storage.postgres  # noqa: F401
from tdserve.sessions.warmup import warm_up

warm_up()
gc.freeze()
