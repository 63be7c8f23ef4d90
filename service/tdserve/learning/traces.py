"""The vector z that multiplies the TD error:

    f(θ) = δ z        A = Σ z (φ − β φ′)ᵀ        b = Σ z r

Kernels take z from here and φ from `obs`, so that each can change without the other.
"""

from tdserve.arrays import Rows
from tdserve.kernels.compiled import pasted
from tdserve.learning.transitions import Transitions


@pasted
def trace(batch: Transitions) -> Rows:
    """z for each row. In TD(0) on policy it is φ."""
    return batch.obs
