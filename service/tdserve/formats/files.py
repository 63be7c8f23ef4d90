"""A file of any supported format as tables, in constant memory where the format allows.

The format is told from the content, so standard input and misnamed files need no option.
"""

import codecs
import gzip
import mmap
import re
import shutil
import zlib
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from functools import partial
from pathlib import PurePath
from tempfile import TemporaryFile
from typing import IO, Any

import pyarrow as pa
import pyarrow.parquet

from tdserve.errors import MalformedBody
from tdserve.formats.arrow.stream import FILE_MAGIC, STREAM_MAGIC
from tdserve.formats.arrow.values import arrow_table, invalid_arrow
from tdserve.formats.csv.tables import csv_tables
from tdserve.formats.json.syntax import Broken
from tdserve.formats.json.tables import json_tables, line_tables, load
from tdserve.formats.names import Wanted
from tdserve.formats.npz import npz_tables
from tdserve.formats.table import SLICE_BYTES, TABLE_BYTES, Table
from tdserve.formats.text import WINDOWS, WINDOWS_NOTE, marked_encoding, to_utf8, unmarked_encoding
from tdserve.limits import Limits

_REFUSED = {
    b"\x93NUMPY": "a .npy file, whose one array has no name. Save named arrays with numpy.savez",
    b"\x89HDF": "HDF5. Save its datasets with numpy.savez",
    b"\xd0\xcf\x11\xe0": "an Excel workbook. Save the sheet as CSV",
    b"\x28\xb5\x2f\xfd": "compressed with zstd. Pipe it in: `zstdcat FILE | tdserve push NAME -`",
    b"\xfd7zXZ": "compressed with xz. Pipe it in: `xzcat FILE | tdserve push NAME -`",
    b"BZh9": "compressed with bzip2. Pipe it in: `bzcat FILE | tdserve push NAME -`",
} | dict.fromkeys(
    (bytes([0x80, protocol]) for protocol in range(2, 6)),
    "a pickle, which could run code if it were read. Save it as Parquet, .npz or CSV",
)
# No one JSON document has an object straight after another.
_SECOND_OBJECT = re.compile(rb"\}[ \t]*[\r\n]\s*(\xef\xbb\xbf)?\{")


class DataFile:
    """An open file that can be read more than once. `cleanup` closes its temporary copies."""

    def __init__(
        self, file: IO[bytes], name: str, encoding: str | None, limits: Limits, cleanup: ExitStack
    ) -> None:
        self._file, self._encoding, self._limits, self._cleanup = file, encoding, limits, cleanup
        if not file.seekable() or file.tell():
            self._file = self._temporary()
            shutil.copyfileobj(file, self._file)
        if self._head().startswith(b"\x1f\x8b"):
            self._decompress()
        self._suffix = PurePath(name.lower().removesuffix(".gz")).suffix

    def blocks(self) -> Iterator[bytes]:
        """The content, decompressed. Several of these may be in use at once."""
        file, at = self._file, 0
        while file.seek(at) == at and (block := file.read(SLICE_BYTES)):
            at += len(block)
            yield block

    def tables(self, wanted: Wanted) -> Iterator[Table]:
        head = self._head()
        for magic, kind in _REFUSED.items():
            if head.startswith(magic):
                raise MalformedBody(f"The file is {kind}.")
        if head.startswith(b"PK\x03\x04"):
            return npz_tables(self._file, wanted, self._limits)
        if head.startswith((b"PAR1\x15", FILE_MAGIC, STREAM_MAGIC)) or self._suffix == ".parquet":
            return self._arrow_tables(head, wanted)
        encoding = marked_encoding(head[:4], self._encoding) or "utf-8"
        start = head.decode(encoding, errors="ignore").lstrip("\ufeff \t\r\n")[:1]
        is_json = start in ("[", "{") or self._suffix in (".json", ".jsonl", ".ndjson")
        if is_json and self._suffix not in (".csv", ".tsv"):
            if encoding == "utf-8" and unmarked_encoding(self.blocks) == WINDOWS:
                return (t._replace(notes=(WINDOWS_NOTE,)) for t in self._json_tables(WINDOWS))
            return self._json_tables(encoding)
        return csv_tables(self.blocks, self._encoding, self._limits, wanted)

    def _json_tables(self, encoding: str) -> Iterator[Table]:
        text = self._mapped(self._file)
        if encoding != "utf-8" or self._head().startswith(codecs.BOM_UTF8):
            text = self._mapped(self._copy(to_utf8(self.blocks(), encoding)))
        is_object = re.match(rb"\s*\{", text)
        several = is_object and _SECOND_OBJECT.search(text, 0, self._limits.max_body_bytes)
        if several or not re.match(rb"\s*\S", text):
            yield from line_tables(to_utf8(self.blocks(), encoding), self._limits)
            return
        try:
            yield from json_tables(load(text, self._limits))
        except Broken as error:
            raise error.placed(text) from None

    def _arrow_tables(self, head: bytes, wanted: Wanted) -> Iterator[Table]:
        try:
            for batch, names in self._batches(head, wanted):
                step = max(1, TABLE_BYTES * len(batch) // max(batch.get_total_buffer_size(), 1))
                for start in range(0, len(batch), step):
                    yield arrow_table(batch.slice(start, step), self._limits)._replace(names=names)
        except (pa.ArrowException, OSError, ValueError) as error:
            is_arrow = head.startswith((FILE_MAGIC, STREAM_MAGIC))
            raise invalid_arrow(error, "Arrow" if is_arrow else "Parquet") from None

    def _batches(self, head: bytes, wanted: Wanted) -> Iterator[tuple[Any, tuple[str, ...]]]:
        if not head.startswith((FILE_MAGIC, STREAM_MAGIC)):
            file = pyarrow.parquet.ParquetFile(self._file, pre_buffer=False, buffer_size=2**16)
            names = tuple(file.schema_arrow.names)
            columns = list(filter(wanted, names)) or None
            # Encoded sizes say little of decoded ones, so weigh a few rows to choose how many.
            for sample in file.iter_batches(16, columns=columns, use_threads=False):
                rows = min(2**16, TABLE_BYTES * len(sample) // max(sample.nbytes, 1) + 1)
                for batch in file.iter_batches(rows, columns=columns, use_threads=False):
                    yield batch, names
                break
            return
        data = pa.py_buffer(self._mapped(self._file))
        if head.startswith(FILE_MAGIC):
            reader = pa.ipc.open_file(data)
            batches = map(reader.get_batch, range(reader.num_record_batches))
            yield from ((batch, tuple(batch.schema.names)) for batch in batches)
            return
        source = pa.BufferReader(data)
        while source.tell() < len(data):  # A producer may have appended one stream to another.
            yield from ((batch, tuple(batch.schema.names)) for batch in pa.ipc.open_stream(source))

    def _decompress(self) -> None:
        try:
            with gzip.open(self._file) as packed:
                self._file = self._copy(iter(partial(packed.read, SLICE_BYTES), b""))
        except (gzip.BadGzipFile, EOFError, zlib.error) as error:
            raise MalformedBody(f"The gzip file is damaged or cut off: {error}.") from None

    def _head(self) -> bytes:
        head = next(self.blocks(), b"")
        self._file.seek(0)
        return head

    def _temporary(self) -> IO[bytes]:
        return self._cleanup.enter_context(TemporaryFile())

    def _copy(self, blocks: Iterable[bytes]) -> IO[bytes]:
        copy = self._temporary()
        copy.writelines(blocks)
        return copy

    @staticmethod
    def _mapped(file: IO[bytes]) -> memoryview:
        """The whole file as a buffer, which the system pages in and out as it needs to."""
        if not file.seek(0, 2):
            return memoryview(b"")
        return memoryview(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ))
