"""Rows added to a large tile code's sums, which are then solved from the last solution."""

from typing import cast

import numpy as np
from scipy import sparse

from tdserve.arrays import Floats, Rows, Sparse
from tdserve.learning.blueprint import Blueprint
from tdserve.learning.statistics.fit import Fit
from tdserve.learning.statistics.refining.refinement import Refinement, visits_like
from tdserve.learning.statistics.share import added
from tdserve.learning.statistics.solvers.tiles import TileSolution
from tdserve.learning.statistics.sums import System
from tdserve.learning.transitions import Transitions


class TileRefinement(Refinement):
    def __init__(self, fit: Fit, blueprint: Blueprint) -> None:
        super().__init__(fit, blueprint)
        self._system, self._visits_then = fit.system, fit.energy

    @property
    def nbytes(self) -> int:
        return self.theta.nbytes + 16 * int(self._system.a.size)

    def add(self, batch: Transitions) -> bool:
        old, columns = self._system, (batch.obs, batch.next_obs, batch.trace)
        named = np.concatenate([cast("Sparse", rows).indices for rows in columns])
        features = np.append(old.features, np.setdiff1d(named, old.features))
        places = old._replace(features=features).places() - 1
        obs, ahead, z = (
            sparse.csr_array(
                (rows.values, places[rows.indices].astype(np.int32), rows.indptr.astype(np.int32)),
                (len(batch.reward), len(features)),
            )
            for rows in cast("tuple[Sparse, ...]", columns)
        )
        self._system = system = System(
            features,
            added(old.a, (z.T @ (obs - ahead * batch.discount[:, None])).tocsr()),
            added(old.b, batch.reward @ z),
            sparse.diags_array(added(old.energy, batch.ratio @ (obs * obs)), format="csr"),
        )
        start = self._blueprint.start_of(features)
        solution = TileSolution(system, start, self.theta[features], step=True)
        self.theta[features] = solution.theta
        return solution.usable

    def evidence(self, rows: Rows) -> tuple[Floats, Floats]:
        rows, energy = cast("Sparse", rows), self._system.energy
        places = self._system.places().take(rows.indices, mode="clip")
        then, now = (
            visits_like(rows, np.pad(visits, (1, len(energy) - len(visits)))[places])
            for visits in (self._visits_then, energy)
        )
        return then, now
