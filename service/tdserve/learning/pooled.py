"""Self-tuned CTD's epoch when the session has statistics, so that F̂ = b − A θ̄ is over all data."""

import numpy as np

from tdserve.arrays import Floats, Ints, Sparse
from tdserve.learning.epoch import Plan, descend_whitened, scaled
from tdserve.learning.solver import SMALLEST_ENERGY, Basis
from tdserve.learning.transitions import Transitions

STEP = 0.5
"""As a share of the largest step that cannot overshoot."""
MEMORY = 4
"""How many earlier moves an epoch may extend."""


def move(
    batch: Transitions,
    sums: tuple[Floats, Floats, Floats],
    transitions: int,
    visits: Ints,
    theta: Floats,
    earlier: Floats,
    plan: Plan,
) -> Floats:
    """How far the centre moves. `earlier` holds directions in which it has moved before."""
    a, b, gram = sums
    residual = b - a @ theta
    plan = plan._replace(schedule=(STEP, 1.0, 0.0))
    if isinstance(batch.obs, Sparse):
        energy = gram.diagonal()
        unit = np.where(energy > SMALLEST_ENERGY, energy**-0.5, 0)
        scale = unit * np.sqrt(visits[: len(theta)])
        batch = scaled(batch, scale)
        present = np.bincount(batch.obs.indices, batch.obs.values**2, len(theta))
        expected = visits[: len(theta)] * (len(batch.reward) / transitions)
        drift = residual * scale / transitions * np.fmin((present + 1) / expected, 1)
        direction = descend_whitened(batch, drift, plan) * scale
        whiten = unit.__mul__
        plain = residual * unit * unit
    else:
        basis, root = Basis(np.tril(gram), transitions), transitions**0.5
        whiten = basis.whiten
        batch = batch._replace(obs=whiten(batch.obs) * root, next_obs=whiten(batch.next_obs) * root)
        direction = basis.weights(descend_whitened(batch, whiten(residual) / root, plan)) * root
        plain = basis.weights(whiten(residual))
    directions = np.vstack([direction, plain, earlier])
    effects = directions @ a.T
    if direction @ effects[0] < 0:
        return direction
    effects = whiten(effects)
    sizes = np.sqrt(np.vecdot(effects, effects))
    if not np.isfinite(sizes).all() or not effects.size:
        return direction
    sizes[sizes == 0] = 1
    mix = np.linalg.lstsq(effects.T / sizes, whiten(residual), rcond=1e-8)[0] / sizes
    return mix @ directions
