"""Running a `Learner` in process on a problem, for tests and benchmarks."""

import numpy as np
from scipy.sparse import csr_array

from tdserve.arrays import Sparse
from tdserve.learning import ALGORITHMS, RULES, Learner, Links, Transitions
from tdserve.limits import Limits

SELF_TUNED = ["ctd", "averaged_td", "td"]


def new_learner(
    size,
    sparse=False,
    *,
    capacity=None,
    active=None,
    rules=RULES,
    limits=None,
    late_endings=False,
    actions=0,
    algorithm="averaged_td",
    **config,
):
    settings = (
        ALGORITHMS[algorithm]
        .Settings(**config)
        .resolve((capacity or size) * (actions or 1), active)
    )
    shape = {"size": size, "sparse": sparse, "capacity": capacity, "active": active}
    shape["actions"] = tuple(map(str, range(actions)))
    return Learner(
        settings, **shape, rules=rules, limits=limits or Limits(), late_endings=late_endings
    )


def compressed(matrix, rows=None):
    """The given rows of a matrix, or all of them, as sparse rows."""
    owners, indices = np.nonzero(matrix)
    rows = np.arange(len(matrix)) if rows is None else rows
    offsets = np.searchsorted(owners, np.arange(len(matrix) + 1))
    widths = np.diff(offsets)[rows]
    indptr = np.concatenate([[0], widths.cumsum()])
    taken = (offsets[rows] - indptr[:-1]).repeat(widths) + np.arange(indptr[-1])
    return Sparse(indptr, indices[taken], matrix[owners, indices][taken])


def densified(batch, size):
    def dense(rows):
        if not isinstance(rows, Sparse):
            return rows
        return csr_array(rows[::-1], (len(batch.reward), size)).toarray()

    return batch._replace(obs=dense(batch.obs), next_obs=dense(batch.next_obs))


def is_sparse(problem):
    return np.count_nonzero(problem.features) <= problem.features.size / 4


def rows_of(problem, states, sparse=None):
    sparse = is_sparse(problem) if sparse is None else sparse
    return compressed(problem.features, states) if sparse else problem.features[states]


def dense_batch(obs, reward, next_obs, discount):
    """Rows with a discount of 0 count as terminated."""
    obs, reward, next_obs = (np.array(column, float) for column in (obs, reward, next_obs))
    discount = np.full(len(reward), discount, float)
    return Transitions(obs, reward, next_obs, discount, discount == 0)


def batch_of(problem, stream, sparse=None):
    return Transitions(
        rows_of(problem, stream.state, sparse),
        stream.reward,
        rows_of(problem, stream.next_state, sparse),
        problem.discount * ~stream.terminated,
        stream.terminated,
    )


def active_in(problem):
    """What a table or a tile code would declare: the number of ones in every row."""
    counts = np.count_nonzero(problem.features, axis=1)
    is_code = np.isin(problem.features, (0, 1)).all() and counts.min() == counts.max()
    return int(counts[0]) if is_code else None


def trained(problem, batch, episode=(), **config):
    sparse = isinstance(batch.obs, Sparse)
    active = active_in(problem) if sparse else None
    learner = new_learner(problem.features.shape[1], sparse, active=active, **config)
    learner.update(batch, Links(np.asarray(episode, np.int64)))
    return learner
