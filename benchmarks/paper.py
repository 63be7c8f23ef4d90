"""Rerun the paper's two examples through a real server, and draw the figures of docs/paper.md.

    python -m benchmarks.paper [--seeds 50] [--figures docs/images]

It exits with 1 unless Theorem 1's steps give the n^-1/2 rate, and the paper's CTD shows its fast
start and its floor.
"""

import argparse
import sys
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.servers import fresh_server
from tdserve_client import Client
from tests.support import problems

TD, AVERAGED, CTD = "TD, Theorem 1", "averaged TD, Theorem 2", "CTD, Theorem 3"
CLASSIC, LSTD = "TD, steps of 1/n", "lstd"
DEFAULTS = {f"default {name}": {"algorithm": name} for name in ("td", "averaged_td", "ctd")}


class Curve(NamedTuple):
    """One configuration's errors: a row for each seed, and a column for each of `counts`."""

    config: dict
    counts: np.ndarray
    errors: np.ndarray

    @property
    def rms(self):
        return np.sqrt(np.mean(self.errors**2, axis=0))

    def at(self, count):
        return self.rms[self.counts.tolist().index(count)]

    def slope(self, start):
        """The power of n with which the error falls, fitted from `start` transitions on."""
        late = self.counts >= start
        return np.polyfit(np.log(self.counts[late]), np.log(self.rms[late]), 1)[0]


class Bounds(NamedTuple):
    """What the theorems promise at each count, in units of the normalised error. NaN for null."""

    td: np.ndarray
    td_likely: np.ndarray
    averaged_td: np.ndarray
    ctd: np.ndarray


def checkpoints(first_power, last_power, each_decade=6):
    points = (last_power - first_power) * each_decade + 1
    return np.logspace(first_power, last_power, points).round().astype(int)


def gram(problem):
    return problem.features.T * problem.occupancy @ problem.features


def ask_theory(client, problem, **constants):
    mu, size = np.linalg.eigvalsh(gram(problem))[0], problem.features.shape[1]
    return client.theory(discount=problem.discount, mu=mu, size=size, **constants)


def guided(theory):
    return {TD: theory.td.config, AVERAGED: theory.averaged_td.config, CTD: theory.ctd.config}


def measure(client, problem, configs, counts, seeds):
    """Send each seed's one stream to a new session for each of `configs`."""
    errors = {label: np.empty((seeds, len(counts))) for label in configs}
    common = {"discount": problem.discount, "features": problem.features.shape[1]}
    for seed in range(seeds):
        columns = problem.columns(counts[-1], seed)
        for label, config in configs.items():
            draws = {"seed": seed} if config["algorithm"] == "ctd" else {}
            session = client.create("paper", **common, **config, **draws)
            for i, (start, end) in enumerate(zip([0, *counts], counts, strict=False)):
                session.send(**{name: column[start:end] for name, column in columns.items()})
                errors[label][seed, i] = problem.error(session.theta())
            session.delete()
    return {label: Curve(configs[label], counts, errors[label]) for label in configs}


def halved_example_1():
    """Example 1 with rewards and features halved, so that it meets the paper's assumptions."""
    problem = problems.example_1()
    return replace(problem, reward=problem.reward / 2, basis=problem.basis / 2)


def further_constants(problem):
    """What the bounds need, from the model of a chain with one feature."""
    phi = problem.features[:, 0]
    moments = phi * np.bincount(problem.source, problem.chance * problem.reward), phi**2
    return {
        "fixed_point_norm": abs(problem.theta[0]),
        "radius": 2 * abs(problem.theta[0]),
        # Only the first term of the sum that defines B′, so the true bounds are larger still.
        "mixing_bound": max(abs(m - problem.occupancy @ m).max() for m in moments),
        # Dobrushin's coefficient, for which C = 1.
        "mixing_rate": abs(problem.moves[:, None] - problem.moves).sum(axis=2).max() / 2,
        "mixing_factor": 1.0,
    }


def bounds(client, problem, counts):
    """With one feature, the normalised error is both |θ − θ*| / |θ*| and the values' own."""
    constants = further_constants(problem)
    replies = [ask_theory(client, problem, transitions=n, **constants) for n in counts]
    of_theta = [
        (r.td.expectation_bound, r.td.probability_bound, r.averaged_td.expectation_bound)
        for r in replies
    ]
    of_values = np.array([r.ctd.squared_value_error_bound for r in replies])
    return Bounds(
        *np.array(of_theta, float).T / constants["fixed_point_norm"],
        np.sqrt(of_values / (problem.occupancy @ problem.values**2)),
    )


def rerun(client, seeds):
    """The curves of each example, and the bounds for the halved Example 1."""
    others = {
        CLASSIC: {"algorithm": "td", "step_size": {"c0": 1, "c": 1, "alpha": 1}},
        **DEFAULTS,
        LSTD: {"algorithm": "lstd"},
    }
    first, second, halved = problems.example_1(), problems.example_2(), halved_example_1()
    on_first = guided(ask_theory(client, first)) | others
    on_first["CTD, epochs of 100"] = on_first[CTD] | {"epoch_length": 100}
    on_second = guided(ask_theory(client, second)) | others
    on_halved = guided(ask_theory(client, halved, **further_constants(halved)))
    short, long = checkpoints(1, 5), checkpoints(2, 6)
    examples = {
        "Example 1": measure(client, first, on_first, short, seeds),
        "Example 2": measure(client, second, on_second, long, seeds),
        "Example 1, halved": measure(client, halved, on_halved, short, seeds),
    }
    return examples, bounds(client, halved, short)


def findings(td, ctd):
    """Whether curves on Example 1, with a point at 1,000, show what they should."""
    rate, floor = td.slope(1000), ctd.slope(2000)
    # Five epochs at C₁ = ½, from an error of 1.
    start, promised = ctd.at(1000), 0.5 ** (1000 // ctd.config["epoch_length"] / 2)
    above = ctd.rms[-1] / td.rms[-1]
    return {
        f"Theorem 1's error falls as n^{rate:.2f}; wanted -0.5 ± 0.1": abs(rate + 0.5) < 0.1,
        f"CTD's error at 1,000 is {start:.3f}; wanted below {promised:.3f}": start < promised,
        f"CTD's error then goes as n^{floor:.2f}; wanted 0 ± 0.1": abs(floor) < 0.1,
        f"CTD ends with {above:.1f} times TD's error; wanted above 5": above > 5,
    }


def print_tables(examples, promised):
    for example, curves in examples.items():
        last = curves[TD].counts[-1]
        shown = last // 100, last // 10, last
        print(f"\n{example:24}", *(f"{n:>10,}" for n in shown), "    spread")
        for label, curve in curves.items():
            figures = *map(curve.at, shown), curve.errors[:, -1].std()
            print(f"{label:24}", *(f"{figure:10.2g}" for figure in figures), curve.config)
    print("\nExample 1, halved: bounds at the last count")
    for name, bound in promised._asdict().items():
        print(f"{name:24} {bound[-1]:10.2g}")


def main():
    # Here, so that the tests can use this module without matplotlib.
    from benchmarks.paper_figures import draw

    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, default=50)
    parser.add_argument("--figures", type=Path, default=Path(__file__).parents[1] / "docs/images")
    options = parser.parse_args()
    with fresh_server() as server, Client(server.url) as client:
        examples, promised = rerun(client, options.seeds)
    print_tables(examples, promised)
    draw(examples, promised, options.figures)
    found = findings(examples["Example 1"][TD], examples["Example 1"][CTD])
    print("", *(f"{'ok' if held else 'MISSED':7}{text}" for text, held in found.items()), sep="\n")
    sys.exit(not all(found.values()))


if __name__ == "__main__":
    main()
