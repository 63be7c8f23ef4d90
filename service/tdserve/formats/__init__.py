"""Bytes to checked columns.

Each format turns its bytes into `Table`s. `names` says which column plays which role, and `checks`
holds every rule about values, so all formats accept and refuse the same things.
"""

from tdserve.formats.bodies import (
    TRANSITION_MEDIA_TYPES,
    Query,
    read_json,
    read_query,
    read_transitions,
    warm_up,
)
from tdserve.formats.csv.writer import write_csv
from tdserve.formats.table import Body

__all__ = [
    "TRANSITION_MEDIA_TYPES",
    "Body",
    "Query",
    "read_json",
    "read_query",
    "read_transitions",
    "warm_up",
    "write_csv",
]
