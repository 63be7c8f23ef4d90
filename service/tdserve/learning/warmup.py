"""Compiling every kernel, or loading it from the cache, before the first request."""

from functools import cache
from itertools import product

import numpy as np
from scipy.sparse import eye_array

from tdserve.arrays import Rows, Sparse
from tdserve.learning.algorithms import ALGORITHMS
from tdserve.learning.diagnostics.baseline import FEWEST_FEATURES
from tdserve.learning.learner import Learner
from tdserve.learning.links import Links, fingerprints
from tdserve.learning.settings import RULES
from tdserve.learning.statistics.solvers.graphs import by_breadth
from tdserve.learning.statistics.solvers.linear import sweeps
from tdserve.learning.statistics.solvers.ordering import thin_order
from tdserve.learning.transitions import Transitions
from tdserve.limits import Limits

_ROWS = 33  # some short epochs, and one row past the level's survey


@cache
def warm_up() -> None:
    """Run each algorithm, with each kind of statistics and with none, on dense and sparse rows."""
    ones = np.ones(_ROWS)
    dense, one_hot = np.ones((_ROWS, 2)), Sparse(np.arange(_ROWS + 1), np.arange(_ROWS) % 2, ones)
    links = Links(np.arange(_ROWS) % 3)
    layouts: list[tuple[Rows, int | None]] = [(dense, None), (one_hot, 1)]
    for (rows, active), (rules, decay) in product(layouts, [(1, 0), (RULES, 0), (RULES, 0.5)]):
        batch, sparse = Transitions(rows, ones, rows, ones / 2, ones == 0), rows is one_hot
        for kind in ALGORITHMS.values():
            for statistics in (True, False) if kind.iterates else (True,):
                asked = {"statistics": statistics, "trace_decay": decay}
                settings = kind.Settings.model_validate(asked).resolve(2)
                Learner(
                    settings, size=2, sparse=sparse, active=active, rules=rules, limits=Limits()
                ).update(batch, links)
    for rows, _ in layouts:
        batch = Transitions(rows, ones, rows, ones / 2, ones == 0, ratio=ones)
        weighted = ALGORITHMS["lstd"].Settings.model_validate({"off_policy": True}).resolve(2)
        Learner(weighted, size=2, sparse=rows is one_hot, limits=Limits()).update(batch)
    forgetful = ALGORITHMS["lstd"].Settings.model_validate({"half_life": 10}).resolve(2)
    Learner(forgetful, size=2, sparse=True, limits=Limits()).update(batch)
    _refine_a_table()
    fingerprints(dense)
    fingerprints(one_hot)
    matrix = eye_array(2, format="csr")
    sweeps(matrix)(np.ones(2))
    thin_order(matrix)
    by_breadth(matrix)


def _refine_a_table() -> None:
    states, ones = np.arange(FEWEST_FEATURES), np.ones(FEWEST_FEATURES)
    rows = Sparse(np.arange(len(states) + 1), states, ones)
    batch = Transitions(rows, ones, rows, ones / 2, ones == 0)
    settings = ALGORITHMS["lstd"].Settings.model_validate({}).resolve(len(states))
    learner = Learner(settings, size=len(states), sparse=True, active=1, limits=Limits())
    learner.update(batch)
    learner.predict(rows)()
    learner.update(batch.part(0, 1))
    learner.refine(rows)()
