"""What the server tells the process that pushes an upload, and what it hears back."""

from typing import Any

from pydantic import BaseModel

from tdserve.errors import TooLarge
from tdserve.limits import Limits
from tdserve.uploads.report import PushReport, Refusal

CPU_SECONDS = 300
_OWN_BYTES = 2**30


class Order(BaseModel):
    url: str
    key: str
    session: str
    filename: str
    flags: dict[str, Any]
    """By the names of the command's options."""
    limits: Limits

    @property
    def memory_bytes(self) -> int:
        return _OWN_BYTES + self.limits.max_expanded_bytes


class Verdict(BaseModel):
    report: PushReport
    """As far as the push got."""
    refusal: Refusal | None = None


def too_large(fault: str) -> TooLarge:
    return TooLarge(f"{fault}. Send it with `tdserve push`, which takes a file of any size.")
