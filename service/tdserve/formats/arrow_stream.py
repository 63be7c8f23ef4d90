"""Opening an Arrow IPC stream, after weighing what it would decompress to."""

import struct
from typing import Any

import pyarrow as pa

from tdserve.errors import LimitExceeded, MalformedBody, TooLarge
from tdserve.formats.arrow_values import arrow_table, invalid_arrow
from tdserve.formats.table import MAX_COLUMNS, Body, Table, check_expansion
from tdserve.limits import Limits, in_units

FILE_MAGIC = b"ARROW1\0\0"
STREAM_MAGIC = b"\xff\xff\xff\xff"

_OPTIONS = pa.ipc.IpcReadOptions(use_threads=False)
# About what pyarrow allocates for each buffer of each batch, however small the buffer.
_BUFFER_OVERHEAD = 256
# Field numbers in Arrow's Message.fbs.
_MESSAGE_HEADER, _DICTIONARY_DATA, _BATCH_NODES, _BATCH_BUFFERS, _BATCH_COMPRESSION = 2, 1, 1, 2, 3


def read_arrow(body: Body, limits: Limits) -> Table:
    # The file format is a stream between a magic number and an index, which we have no use for.
    is_file = body[:8] == FILE_MAGIC
    stream = pa.py_buffer(body).slice(8 * is_file)
    try:
        if _weigh(stream, limits) < len(stream) and not is_file:
            raise MalformedBody("More follows the end of the Arrow stream. Send one at a time.")
        reader = pa.ipc.open_stream(stream, options=_OPTIONS)
        if len(reader.schema) > MAX_COLUMNS:
            raise LimitExceeded(f"The Arrow schema has more than {MAX_COLUMNS:,} columns.")
        return arrow_table(reader.read_all(), limits)
    except (pa.ArrowException, OSError, ValueError, struct.error) as error:
        raise invalid_arrow(error) from None


def _weigh(stream: Any, limits: Limits) -> int:
    """Refuse a stream that expands past the limit, and return where it ends.

    pyarrow allocates whatever size a compressed buffer declares, and has no way to ask first.
    """
    source = pa.BufferReader(stream)
    total = dictionaries = decompressed = 0
    for message in pa.ipc.MessageReader.open_stream(source):
        if message.type not in ("record batch", "dictionary"):
            continue
        metadata = memoryview(message.metadata)
        batch = _field(metadata, _follow(metadata, 0), _MESSAGE_HEADER)
        if message.type == "dictionary":
            batch = _field(metadata, batch, _DICTIONARY_DATA)
        buffers = _pairs(metadata, _field(metadata, batch, _BATCH_BUFFERS))
        nodes = _pairs(metadata, _field(metadata, batch, _BATCH_NODES))
        size = sum(abs(length) for _, length in buffers)
        if _field(metadata, batch, _BATCH_COMPRESSION):
            # A compressed buffer starts with its full size, or with -1 if it was stored as is.
            body = message.body or b""
            full = sum(abs(struct.unpack_from("<q", body, at)[0]) for at, n in buffers if n)
            size, decompressed = size + full, decompressed + full
        if message.type == "dictionary":
            dictionaries += size
        # Each batch is checked against, and may hold its own copy of, every dictionary so far.
        total += size + dictionaries + _BUFFER_OVERHEAD * (len(buffers) + len(nodes) + 1)
        check_expansion(total, limits)
        _check_decompressed(decompressed, limits)
    return int(source.tell())


def _check_decompressed(size: int, limits: Limits) -> None:
    if size > limits.max_body_bytes:
        raise TooLarge(
            f"The Arrow data decompresses to more than {in_units(limits.max_body_bytes)}. Send "
            "fewer rows at a time, or raise TDSERVE_MAX_BODY_BYTES."
        )


def _follow(metadata: memoryview, at: int) -> int:
    return at + int(struct.unpack_from("<I", metadata, at)[0])


def _field(metadata: memoryview, table: int, number: int) -> int:
    """Where a FlatBuffers table's field points, or 0 if it or the table is absent."""
    if not table:
        return 0
    vtable = table - struct.unpack_from("<i", metadata, table)[0]
    slot = 4 + 2 * number
    if slot >= struct.unpack_from("<H", metadata, vtable)[0]:
        return 0
    offset = struct.unpack_from("<H", metadata, vtable + slot)[0]
    return _follow(metadata, table + offset) if offset else 0


def _pairs(metadata: memoryview, vector: int) -> list[tuple[int, int]]:
    count = struct.unpack_from("<I", metadata, vector)[0] if vector else 0
    return list(struct.iter_unpack("<qq", metadata[vector + 4 : vector + 4 + 16 * count]))
