"""Bytes to checked columns.

Each format in `registry` turns its bytes into `Table`s. `names` says which column plays which of
the `roles`, and `checks` and `policies` hold every rule about values, so all formats accept and
refuse the same things.
"""

from tdserve.formats.bodies import read_events, read_json, read_query, read_transitions
from tdserve.formats.csv.writer import write_csv
from tdserve.formats.json.writer import write_json
from tdserve.formats.queries import Query
from tdserve.formats.registry import TRANSITION_MEDIA_TYPES
from tdserve.formats.table import Body

__all__ = [
    "TRANSITION_MEDIA_TYPES",
    "Body",
    "Query",
    "read_events",
    "read_json",
    "read_query",
    "read_transitions",
    "write_csv",
    "write_json",
]
