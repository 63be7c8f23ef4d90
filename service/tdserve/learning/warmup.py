"""Compiling every kernel, or loading it from the cache, before the first request."""

from functools import cache

import numpy as np

from tdserve.arrays import Sparse
from tdserve.learning.algorithms import ALGORITHMS
from tdserve.learning.learner import Learner
from tdserve.learning.transitions import Transitions
from tdserve.limits import Limits

_ROWS = 8  # one short epoch


@cache  # The launcher and the app both ask, and with one worker they are one process.
def warm_up() -> None:
    """Run each algorithm, with and without statistics, on dense and on sparse rows."""
    ones = np.ones(_ROWS)
    for rows in np.ones((_ROWS, 2)), Sparse(np.arange(_ROWS + 1), np.arange(_ROWS) % 2, ones):
        batch = Transitions(rows, ones, rows, ones / 2, ones == 0)
        for kind in ALGORITHMS.values():
            for statistics in (True,) if kind.solves_on_read else (True, False):
                settings = kind.Settings.model_validate({"statistics": statistics}).resolve(2)
                sparse = isinstance(rows, Sparse)
                Learner(settings, size=2, sparse=sparse, limits=Limits()).update(batch)
