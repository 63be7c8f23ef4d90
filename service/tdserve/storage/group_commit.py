"""Let threads that write at the same time share one commit."""

import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from typing import Generic, TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")


class GroupCommit(Generic[Item, Result]):
    """Whichever caller gets its turn commits the items of all who are waiting."""

    def __init__(self, commit: Callable[[Sequence[Item]], Sequence[Result]]) -> None:
        self._commit = commit
        self._waiting: list[tuple[Item, Future[Result]]] = []
        self._turn = threading.Lock()

    def __call__(self, item: Item) -> Result:
        result: Future[Result] = Future()
        self._waiting.append((item, result))
        with self._turn:
            if not result.done():
                self._commit_waiting()
        return result.result()

    def _commit_waiting(self) -> None:
        items, futures = zip(*self._waiting[:], strict=True)
        del self._waiting[: len(items)]
        try:
            results = self._commit(items)
        except Exception as error:
            for future in futures:
                future.set_exception(error)
        else:
            for future, result in zip(futures, results, strict=True):
                future.set_result(result)
