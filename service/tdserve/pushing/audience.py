"""Whom a push tells what it finds: a terminal, or the reply to an upload."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

from tdserve.pushing.matching import Names
from tdserve.pushing.preview import Grid
from tdserve.pushing.source import Source


class Audience:
    """It hears the methods in about this order, and overrides those that it cares for."""

    def opened(self, source: Source) -> None:
        """The file can be read, though its columns have no roles yet."""

    def planned(self, roles: dict[str, Names]) -> None:
        """Now they have, even if one that is needed is still missing."""

    def progress(
        self, stage: str, total: int | None = None
    ) -> AbstractContextManager[Callable[[int], None]]:
        """Gives a function to call with the number of rows done."""
        return nullcontext(lambda rows: None)

    def settled(self, config: dict[str, Any], *, exists: bool) -> None:
        """The file has passed, and these are the session's settings."""

    def say(self, line: str) -> None:
        """What was taken for what."""

    def warn(self, doubt: str) -> None:
        """A reading that may be wrong, and the option that settles it."""

    def previewed(self, transitions: Grid) -> None:
        """The first that a dry run would have sent."""
