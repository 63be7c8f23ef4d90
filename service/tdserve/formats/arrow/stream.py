"""Opening an Arrow IPC stream, after weighing what it would expand to.

pyarrow allocates whatever a message declares, and has no way to ask first. So we walk the messages'
FlatBuffers ourselves; the field numbers are those of Arrow's Message.fbs and Schema.fbs.
"""

import struct
from collections.abc import Iterator
from typing import Any, NamedTuple

import pyarrow as pa

from tdserve.errors import LimitExceeded, MalformedBody, TooLarge
from tdserve.formats.arrow.values import arrow_table, invalid_arrow
from tdserve.formats.table import MAX_COLUMNS, Body, Table, check_expansion
from tdserve.limits import Limits, in_units

FILE_MAGIC = b"ARROW1\0\0"
STREAM_MAGIC = b"\xff\xff\xff\xff"

_OPTIONS = pa.ipc.IpcReadOptions(use_threads=False)
# About what pyarrow allocates for each field, buffer or metadata entry, however small it is.
_OVERHEAD = 256
_MOST_SCHEMA_BYTES = 2 * _OVERHEAD * MAX_COLUMNS
_SCHEMA, _DICTIONARY, _RECORD_BATCH = 1, 2, 3
# Timestamp and Union, whose second field is a time zone or a list of type ids.
_TYPES_WITH_A_VECTOR = (10, 14)
_METADATA_V5 = 4


def read_arrow_body(body: Body, charset: str | None, limits: Limits) -> Table:
    if body[:8] == FILE_MAGIC:
        raise MalformedBody(
            "The body is an Arrow file, not a stream. Write it with `pyarrow.ipc.new_stream` or "
            "polars' `write_ipc_stream`, or send the file with `tdserve push`."
        )
    stream = memoryview(body)
    try:
        if _weigh(stream, limits) < len(stream):
            raise MalformedBody("More follows the end of the Arrow stream. Send one at a time.")
        reader = pa.ipc.open_stream(pa.py_buffer(stream), options=_OPTIONS)
        return arrow_table(reader.read_all(), limits)
    except (struct.error, OverflowError):
        raise MalformedBody("The body is cut off, or is not an Arrow IPC stream.") from None
    except (pa.ArrowException, OSError, ValueError) as error:
        raise invalid_arrow(error) from None


class _Flat(NamedTuple):
    """A FlatBuffers table. Reading outside the data raises `struct.error`."""

    data: memoryview
    at: int

    def scalar(self, field: int, code: str) -> int:
        at = self._place(field)
        return self._read(code, at) if at else 0

    def table(self, field: int) -> "_Flat":
        return _Flat(self.data, self._follow(self._place(field)))

    def length(self, field: int) -> int:
        """Of a vector or a string."""
        at = self._follow(self._place(field))
        return self._read("<I", at) if at else 0

    def tables(self, field: int) -> Iterator["_Flat"]:
        start = self._follow(self._place(field)) + 4
        return (_Flat(self.data, self._follow(start + 4 * n)) for n in range(self.length(field)))

    def structs(self, field: int, code: str) -> list[Any]:
        start = self._follow(self._place(field)) + 4
        end = start + struct.calcsize(code) * self.length(field)
        return list(struct.iter_unpack(code, self.data[start:end]))

    def _place(self, field: int) -> int:
        """Where a field lies, or 0 if it or the table is absent."""
        if not self.at:
            return 0
        vtable, slot = self.at - self._read("<i", self.at), 4 + 2 * field
        offset = self._read("<H", vtable + slot) if slot < self._read("<H", vtable) else 0
        return offset and self.at + offset

    def _follow(self, at: int) -> int:
        return at and at + self._read("<I", at)

    def _read(self, code: str, at: int) -> int:
        value: int = struct.unpack_from(code, self.data, at)[0]
        return value


def _weigh(stream: memoryview, limits: Limits) -> int:
    """Refuse a stream that expands past a limit, and return where it ends."""
    at = total = dictionaries = decompressed = 0
    while at < len(stream):
        at += 8 if stream[at : at + 4] == STREAM_MAGIC else 4
        if not (length := struct.unpack_from("<I", stream, at - 4)[0]):
            break
        metadata = stream[at : at + length]
        message = _Flat(metadata, struct.unpack_from("<I", metadata)[0])
        kind, header = message.scalar(1, "<B"), message.table(2)
        start, at = at + length, at + length + message.scalar(3, "<Q")
        if at > len(stream) or length > _MOST_SCHEMA_BYTES:
            raise struct.error
        total += _OVERHEAD + _weigh_schema(message, header if kind == _SCHEMA else None)
        if kind in (_DICTIONARY, _RECORD_BATCH):
            batch = header.table(1) if kind == _DICTIONARY else header
            stored, unpacked = _weigh_batch(message, batch, stream[start:at])
            decompressed += unpacked
            dictionaries += stored + unpacked if kind == _DICTIONARY else 0
            # Each batch is checked against, and may hold a copy of, every dictionary so far.
            total += stored + unpacked + dictionaries
        check_expansion(total, limits)
        if decompressed > limits.max_body_bytes:
            raise TooLarge(
                f"The Arrow data decompresses to more than {in_units(limits.max_body_bytes)}. "
                "Send fewer rows at a time, or raise TDSERVE_MAX_BODY_BYTES."
            )
    return at


def _weigh_batch(message: _Flat, batch: _Flat, body: memoryview) -> tuple[int, int]:
    """The bytes that a batch's buffers hold, and what the compressed ones unpack to."""
    buffers = batch.structs(2, "<QQ")
    entries = len(buffers) + batch.length(1) + sum(count for (count,) in batch.structs(4, "<Q"))
    stored = _OVERHEAD * entries + sum(length for _, length in buffers)
    # Before version 5, compression was declared in the message's custom metadata.
    if not (batch.table(3).at or (message.scalar(0, "<H") < _METADATA_V5 and message.length(4))):
        return stored, 0
    # A compressed buffer starts with its full size, or with -1 if it was stored as it is.
    return stored, sum(abs(struct.unpack_from("<q", body, at)[0]) for at, size in buffers if size)


def _weigh_schema(message: _Flat, schema: _Flat | None) -> int:
    """What the names and metadata weigh. One long string can serve any number of fields."""
    if schema is not None and schema.scalar(0, "<H"):
        raise MalformedBody("The Arrow data is big-endian. Send it little-endian.")
    total = 0
    for size in _schema_parts(message, schema):
        total += _OVERHEAD + size
        if total > _MOST_SCHEMA_BYTES:
            raise LimitExceeded(
                f"The Arrow schema is larger than {in_units(_MOST_SCHEMA_BYTES)}. Send each vector "
                "as one column of lists, and leave out the metadata."
            )
    return total


def _schema_parts(message: _Flat, schema: _Flat | None) -> Iterator[int]:
    yield from _entries(message, 4)
    if schema is None:
        return
    yield from _entries(schema, 2)
    pending = [schema.tables(1)]
    while pending:
        for field in pending.pop():
            has_vector = field.scalar(2, "<B") in _TYPES_WITH_A_VECTOR
            yield field.length(0) + (4 * field.table(3).length(1) if has_vector else 0)
            yield from _entries(field, 6)
            pending.append(field.tables(5))


def _entries(table: _Flat, field: int) -> Iterator[int]:
    return (entry.length(0) + entry.length(1) for entry in table.tables(field))
