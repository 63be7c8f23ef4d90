import numpy as np
from pydantic import TypeAdapter

from tdserve.arrays import Columns, Sparse
from tdserve.features import FeatureSpec

SPECS = TypeAdapter(FeatureSpec)
parse = SPECS.validate_python


def build(settings):
    return parse(settings).build()


def batch(obs, next_obs, terminated):
    return Columns(obs, np.zeros(len(terminated)), next_obs, np.array(terminated, bool))


def as_lists(rows):
    """Dense rows as lists of numbers, and sparse ones as lists of (index, value)."""
    if not isinstance(rows, Sparse):
        return rows.tolist()
    entries = list(zip(rows.indices.tolist(), rows.values.tolist(), strict=True))
    return [entries[a:b] for a, b in zip(rows.indptr[:-1], rows.indptr[1:], strict=True)]


def active(rows):
    return [[index for index, _ in row] for row in as_lists(rows)]
