"""Whether recent data disagrees with older data."""

from tdserve.learning.diagnostics.case import Case
from tdserve.learning.diagnostics.report import Status


def drift(case: Case, status: Status) -> str | None:
    return None
