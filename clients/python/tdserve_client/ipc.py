"""Arrow's stream format as a list of buffers, so that arrays go to the socket from where they lie.

nanoarrow writes the schema. Its writer would copy the whole batch twice, which costs about as
much as sending it, so the batch's own header, which has one fixed shape, is packed here.
"""

import io
import struct
from collections.abc import Iterator
from functools import lru_cache
from typing import Any, NamedTuple

import nanoarrow as na
import numpy as np
from nanoarrow.ipc import StreamWriter
from numpy.typing import NDArray

MEDIA_TYPE = "application/vnd.apache.arrow.stream"

_CONTINUATION = b"\xff\xff\xff\xff"
_END_OF_STREAM = _CONTINUATION + bytes(4)
_VERSION_5, _RECORD_BATCH = 4, 3


class Type(NamedTuple):
    name: str
    """The nanoarrow function that makes it."""
    fields: tuple[tuple[str, "Type"], ...] = ()
    parameter: int | str | None = None
    """A fixed-size list's width, or a time's unit."""


class Array(NamedTuple):
    type: Type
    length: int
    buffers: tuple[NDArray[Any], ...] = ()
    """Those after the validity bitmap, each flat and contiguous."""
    children: tuple["Array", ...] = ()
    present: NDArray[np.bool_] | None = None
    """Which rows are not null, unless all are."""


def bitmap(flags: NDArray[np.bool_]) -> NDArray[np.uint8]:
    return np.packbits(flags, bitorder="little")


def write(table: Array) -> list[memoryview]:
    """A stream of one batch, whose columns are the fields of the struct `table`."""
    nodes: list[int] = []
    spans: list[int] = []
    body: list[memoryview] = []
    size = 0
    for array in _descendants(table):
        nulls = 0 if array.present is None else int(np.count_nonzero(~array.present))
        nodes += (array.length, nulls)
        if array.type.name == "null":
            continue
        validity = np.empty(0, np.uint8) if array.present is None else bitmap(array.present)
        for buffer in (validity, *array.buffers):
            padding = -buffer.nbytes % 8
            spans += (size, buffer.nbytes)
            body += (buffer.view(np.uint8).data, memoryview(bytes(padding)))
            size += buffer.nbytes + padding
    head = _schema_message(table.type) + _batch_message(table.length, nodes, spans, size)
    return [memoryview(head), *body, memoryview(_END_OF_STREAM)]


def _descendants(array: Array) -> Iterator[Array]:
    for child in array.children:
        yield child
        yield from _descendants(child)


@lru_cache(64)
def _schema_message(table: Type) -> bytes:
    sink = io.BytesIO()
    with StreamWriter.from_writable(sink) as writer:
        writer.write_stream(na.c_array([], _schema(table)))
    stream = sink.getvalue()
    return stream[: 8 + int.from_bytes(stream[4:8], "little")]


def _schema(kind: Type) -> Any:
    fields = {name: _schema(field) for name, field in kind.fields}
    if kind.name == "struct":
        return na.struct(fields)
    return getattr(na, kind.name)(*fields.values(), *([kind.parameter] if kind.parameter else []))


def _batch_message(rows: int, nodes: list[int], spans: list[int], body_bytes: int) -> bytes:
    """The FlatBuffer of Arrow's `Message.fbs`. A vtable gives its own size, its table's size and
    where each field lies in the table; a reference is the distance to what it names."""
    flatbuffer = b"".join(
        [
            struct.pack("<I", 16),  # the root
            # Message: version, header_type, header, bodyLength
            struct.pack("<6H", 12, 20, 16, 18, 4, 8),
            struct.pack("<iIqhBx", 12, 28, body_bytes, _VERSION_5, _RECORD_BATCH),
            # RecordBatch: length, nodes, buffers
            struct.pack("<5H2x", 10, 20, 8, 4, 16),
            struct.pack("<iIqI", 12, 16, rows, 12 + 8 * len(nodes)),
            struct.pack(f"<I{len(nodes)}q", len(nodes) // 2, *nodes),
            struct.pack(f"<4xI{len(spans)}q", len(spans) // 2, *spans),
        ]
    )
    return _CONTINUATION + struct.pack("<i", len(flatbuffer)) + flatbuffer
