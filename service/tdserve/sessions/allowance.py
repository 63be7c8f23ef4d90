"""A share of one core, for work that can wait."""

import time
from collections.abc import Callable
from typing import ParamSpec, TypeVar

P = ParamSpec("P")
T = TypeVar("T")


class Allowance:
    """A token bucket of processor time. One job may overdraw it, and the next waits the longer."""

    def __init__(self, share: float, most_seconds: float) -> None:
        self._share, self._most = share, most_seconds
        self._balance, self._as_of = most_seconds, time.monotonic()

    @property
    def seconds(self) -> float:
        return min(self._balance + self._share * (time.monotonic() - self._as_of), self._most)

    def spend(self, job: Callable[P, T], *args: P.args, **kwargs: P.kwargs) -> T:
        """Run a job in this thread. Time that it spends waiting is free."""
        self._balance, self._as_of = self.seconds, time.monotonic()
        started = time.thread_time()
        try:
            return job(*args, **kwargs)
        finally:
            self._balance -= time.thread_time() - started
