"""Whether a body ended where its request said, as agreed between the protocol and the reader."""

from enum import Enum
from typing import Any


class Framing(Enum):
    WHOLE = "the reader has taken the last of the body"
    BROKEN = "the parser has met bytes that belong to no request"


def settle(scope: Any, verdict: Framing) -> Framing:
    """The first verdict on a request stands."""
    standing: Framing = scope["state"].setdefault("framing", verdict)
    return standing
