"""A file's column of times, as people write them. A date that names no zone is in UTC."""

from tdserve.formats.dates.calendar import Order
from tdserve.formats.dates.clock import Clock

__all__ = ["Clock", "Order"]
