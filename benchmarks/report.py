"""Interleave contenders, and print figures beside their targets."""

import time
from statistics import median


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

    def _judge(self, label, value, target, held):
        self.figure(label, value, target + ("" if held else "   MISSED"))
        if not held:
            self.missed.append(label)


def _shown(value):
    return f"{value:,.0f}" if value >= 100 or isinstance(value, int) else f"{value:#.3g}"
