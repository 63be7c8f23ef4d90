"""Interleave contenders, and print figures beside their targets."""

import argparse
import time
from statistics import median

from threadpoolctl import threadpool_limits


def timed(run, *arguments, count=1):
    """A contender that makes `count` calls, and gives the seconds that one takes."""

    def seconds():
        start = time.perf_counter()
        for _ in range(count):
            run(*arguments)
        return (time.perf_counter() - start) / count

    return seconds


def interleave(contenders, rounds=9):
    """Each contender's median result. They take turns, after a round that warms them up."""
    results = [{name: run() for name, run in contenders.items()} for _ in range(1 + rounds)]
    return {name: median(result[name] for result in results[1:]) for name in contenders}


class Report:
    def __init__(self):
        self.missed = []

    def heading(self, text):
        print(f"\n{text}", flush=True)

    def figure(self, label, value, unit=""):
        print(f"  {label:<52}{_shown(value):>12} {unit}", flush=True)

    def ratio(self, label, value, *, least=None, most=None):
        held = value >= least if most is None else value <= most
        target = f"≥ {least:.3g}" if most is None else f"≤ {most:.3g}"
        self._judge(label, value, f"×   target {target}", held)

    def share(self, label, value, least, most):
        target = f"%   target {100 * least:g} to {100 * most:g}"
        self._judge(label, 100 * value, target, least <= value <= most)

    def verdict(self):
        """What to exit with."""
        return f"\nMissed: {'; '.join(self.missed)}" if self.missed else 0

    def _judge(self, label, value, target, held):
        self.figure(label, value, target + ("" if held else "   MISSED"))
        if not held:
            self.missed.append(label)


def seeded_parts(doc, *functions, seeds=300):
    """Run all, or the one that the command line names. Returns what to exit with."""
    parts = {part.__name__: part for part in functions}
    parser = argparse.ArgumentParser(description=doc.splitlines()[0])
    parser.add_argument("--seeds", type=int, default=seeds)
    parser.add_argument("--only", choices=parts)
    options, report = parser.parse_args(), Report()
    with threadpool_limits(1):
        for part in [parts[options.only]] if options.only else functions:
            part(report, options.seeds)
    return report.verdict()


def _shown(value):
    return f"{value:,.0f}" if value >= 100 or isinstance(value, int) else f"{value:#.3g}"
