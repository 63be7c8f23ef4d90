"""Work that must not happen, seen through the memory and the compilations that it would take."""

import subprocess
import sys
import tracemalloc

import numpy as np
import pytest

from tdserve.arrays import Sparse
from tdserve.learning import Transitions
from tests.learning.streams import arbitrary
from tests.support.learners import new_learner

NO_COMPILING_AFTER_WARM_UP = """
import numpy as np
from numba.core import event
from tdserve.arrays import take_rows
from tdserve.learning import warm_up
from tests.learning.streams import FORMS, arbitrary, arrays_of, coded, laid_out
from tests.support.learners import new_learner

warm_up()
with event.install_recorder("numba:compiler_lock") as recorder:
    for form in FORMS:
        for size, sparse in (1, False), (9, False), (1, True), (9, True):
            learner = new_learner(size, sparse, **form)
            for count, writable in (1, True), (80, False), (80, True):
                batch = laid_out(arbitrary(count, size), sparse)
                for array in arrays_of(batch):
                    array.setflags(write=writable)
                learner.update(batch)
    for form in {}, {"trace_decay": 0.5, "half_life": 5000}:
        learner, batch = new_learner(200, True, active=1, **form), coded(5000, 200, 1)
        learner.update(batch)
        learner.predict(batch.obs)()
        learner.update(batch.part(0, 3))
        learner.refine(take_rows(batch.obs, np.arange(1)))()
print(len(recorder.buffer))
"""


def peak_bytes(work):
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    "config",
    [
        {"algorithm": "td"},
        {"algorithm": "tdrc", "step_size": 0.1},
        {"algorithm": "averaged_td"},
        {"algorithm": "ctd", "epoch_length": 64},
        {"algorithm": "ctd", "epoch_length": 64, "step_size": 0.5, "radius": 0.1},
    ],
    ids=str,
)
def test_sparse_work_does_not_follow_the_feature_count(config):
    size, count, rng = 2**20, 1000, np.random.default_rng(0)
    ones = np.ones(count)
    obs, ahead = (Sparse(np.arange(count + 1), rng.integers(size, size=count), ones) for _ in "ab")
    batch = Transitions(obs, ones, ahead, 0.9 * ones, ones == 0)
    new_learner(size, True, **config).update(batch)  # loads the kernels
    learner = new_learner(size, True, **config)

    def learn_and_predict():
        learner.update(batch)
        learner.analysis().intervals(obs, learner.values(obs), 0.95)

    assert peak_bytes(learn_and_predict) < size / 4
    assert sum(array.nbytes for array in learner.state().values()) < size / 4


@pytest.mark.parametrize("algorithm", ["averaged_td", "ctd", "lstd"])
def test_a_large_batch_takes_little_extra_memory(algorithm):
    batch, learner = arbitrary(100_000, 16), new_learner(16, algorithm=algorithm)
    learner.update(batch.part(0, 100))
    assert peak_bytes(lambda: learner.update(batch)) < batch.obs.nbytes / 8


def test_no_request_waits_for_the_compiler(pytestconfig):
    command = [sys.executable, "-c", NO_COMPILING_AFTER_WARM_UP]
    done = subprocess.run(command, cwd=pytestconfig.rootpath, capture_output=True, check=True)
    assert int(done.stdout) == 0
