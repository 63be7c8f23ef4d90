"""Arrow on disk, as a file or as a stream."""

from collections.abc import Iterator
from typing import Any

import pyarrow as pa

from tdserve.formats.arrow.stream import FILE_MAGIC
from tdserve.formats.arrow.values import arrow_table, invalid_arrow
from tdserve.formats.files import DataFile, mapped
from tdserve.formats.names import Wanted
from tdserve.formats.table import TABLE_BYTES, Table
from tdserve.limits import Limits


def read_arrow_file(file: DataFile, wanted: Wanted, limits: Limits) -> Iterator[Table]:
    try:
        for batch in _batches(file):
            yield from batch_tables(batch, limits)
    except (pa.ArrowException, OSError, ValueError) as error:
        raise invalid_arrow(error) from None


def batch_tables(batch: Any, limits: Limits) -> Iterator[Table]:
    """A record batch, cut into tables of about `TABLE_BYTES`."""
    step = max(1, TABLE_BYTES * len(batch) // max(batch.get_total_buffer_size(), 1))
    for start in range(0, len(batch), step):
        yield arrow_table(batch.slice(start, step), limits)


def _batches(file: DataFile) -> Iterator[Any]:
    data = pa.py_buffer(mapped(file.stream))
    if file.head().startswith(FILE_MAGIC):
        reader = pa.ipc.open_file(data)
        yield from map(reader.get_batch, range(reader.num_record_batches))
        return
    source = pa.BufferReader(data)
    while source.tell() < len(data):  # A producer may have appended one stream to another.
        yield from pa.ipc.open_stream(source)
