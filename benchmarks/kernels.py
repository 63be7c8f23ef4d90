"""The dense TD kernel alone, beside SwiftTD and beside just reading its input.

    python -m benchmarks.kernels

The kernel is the default one, self-tuned averaged TD. SwiftTD also adapts a step size for each
feature by meta-learning and keeps eligibility traces, so it does more for each transition.
"""

import re
import sys
import time

import numba
import numpy as np
import swifttd

from benchmarks.report import Report
from tdserve.kernels.cells import Cells, aligned
from tdserve.learning import Transitions
from tdserve.learning.algorithms import gains, td
from tests.support.learners import batch_of, trained
from tests.support.problems import random_chain

DISCOUNT = 0.9
ROUNDS = 31
INPUT_BYTES = 2**27  # well past any cache
SWIFT_ROWS = 500


@numba.njit(fastmath=True)
def read(obs, next_obs):
    total = 0.0
    for i in range(obs.shape[0]):
        for j in range(obs.shape[1]):
            total += obs[i, j] + next_obs[i, j]
    return total


def swift(size):
    """With the settings of its README, and no traces to speak of."""
    return swifttd.SwiftTDNonSparse(size, 0.0, 1e-2, DISCOUNT, 1e-5, 0.1, 0.999, 1e-3, 1e-10)


def feed(learner, rows, rewards):
    for row, reward in zip(rows, rewards, strict=True):
        learner.step(row, reward)


def nanoseconds(size):
    """For each contender, its CPU time for one transition in each round."""
    problem = random_chain(2000, size, DISCOUNT)
    batch = batch_of(problem, problem.sample(INPUT_BYTES // (16 * size)))
    count = len(batch.reward)
    obs, next_obs = aligned(count, size), aligned(count, size)  # as in a request's body
    obs[:], next_obs[:] = batch.obs, batch.next_obs
    batch = batch._replace(obs=obs, next_obs=next_obs).frozen()

    cells = Cells(td.FIELDS, size, False, np.zeros(0)).array
    totals, errors = np.zeros(4), np.empty(count)
    befores = ((first, float(first), 1.0) for first in range(0, sys.maxsize, count))
    rival, rewards = swift(size), batch.reward[:SWIFT_ROWS].tolist()
    arrays = obs[:SWIFT_ROWS]
    lists = arrays.tolist()
    rule = td.Rule((0.0, 1.0, 0.0), True, gains.AVERAGED_DECAY, recent=True, trace_decay=0.0)
    contenders = {
        "kernel": (count, lambda: td.learn(batch, next(befores), rule, cells, totals, errors)),
        "reading": (count, lambda: read(batch.obs, batch.next_obs)),
        "SwiftTD from lists": (SWIFT_ROWS, lambda: feed(rival, lists, rewards)),
        "SwiftTD from NumPy rows": (SWIFT_ROWS, lambda: feed(rival, arrays, rewards)),
    }
    times = {name: [] for name in contenders}
    for _ in range(1 + ROUNDS):
        for name, (rows, run) in contenders.items():
            start = time.thread_time_ns()
            run()
            times[name].append((time.thread_time_ns() - start) / rows)
    if not np.isfinite(errors).all():
        raise RuntimeError("The kernel stopped early.")
    return {name: np.array(taken[1:]) for name, taken in times.items()}


def report_errors(report, size, count=20_000):
    """Both learners' errors on one stream. SwiftTD shows its values only as it predicts them."""
    problem = random_chain(2000, size, DISCOUNT)
    stream = problem.sample(count)
    rival, rows = swift(size), problem.features.tolist()
    rewards = [0.0, *stream.reward[:-1]]  # it takes the reward that led to the state
    predictions = [rival.step(rows[s], r) for s, r in zip(stream.state, rewards, strict=True)]
    last = slice(-2000, None)
    truth = problem.values[stream.state[last]]
    theirs = np.linalg.norm(predictions[last] - truth) / np.linalg.norm(truth)
    ours = trained(problem, batch_of(problem, stream), statistics=False).theta()
    for name, error in ("averaged_td", problem.error(ours)), ("SwiftTD", theirs):
        report.figure(f"{name}'s error after {count:,} transitions", error)


def vector_instructions():
    """The packed multiplications in the kernel's machine code, on x86-64 or ARM."""
    fresh = numba.jit(**td.learn.targetoptions)(td.learn.py_func)  # cached code cannot be inspected
    (signature,) = (s for s in td.learn.signatures if s[0][0] == numba.typeof(_frozen_matrix()))
    fresh.compile(signature)
    pattern = r"^\s*(v?mulpd|vfn?madd\d+pd|fml[as](?=\S*\.2d|\s+v\d+\.2d))\b"
    return re.findall(pattern, fresh.inspect_asm(signature), re.MULTILINE)


def _frozen_matrix():
    ones = np.ones((2, 2))
    return Transitions(ones, ones[0], ones, ones[0], ones[0] == 0).frozen().obs


def kernel(report, _rig=None):
    for size in 64, 1024:
        report.heading(f"{size:,} dense features, medians of {ROUNDS} interleaved rounds")
        times = nanoseconds(size)
        for name, taken in times.items():
            report.figure(name, np.median(taken), "ns a transition")
        ratios = {name: np.median(taken / times["kernel"]) for name, taken in times.items()}
        over = min(ratios["SwiftTD from lists"], ratios["SwiftTD from NumPy rows"])
        report.ratio(f"kernel / the faster SwiftTD ({size:,})", over, least=10)
        if size == 1024:
            report.ratio("kernel / reading", ratios["reading"], least=0.7)
        report_errors(report, size)
    report.heading("Generated code")
    report.ratio("vector multiplications", len(vector_instructions()), least=1)


if __name__ == "__main__":
    kernel(report := Report())
    sys.exit(report.verdict())
