"""A file that the formats can read more than once, be it gzipped or on standard input."""

import gzip
import mmap
import shutil
import sys
import zlib
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from functools import partial
from pathlib import Path, PurePath
from tempfile import TemporaryFile
from typing import IO

from tdserve.errors import MalformedBody
from tdserve.formats.table import SLICE_BYTES
from tdserve.formats.text import marked_encoding


class DataFile:
    """An open file, decompressed. `cleanup` closes its temporary copies."""

    def __init__(
        self,
        file: IO[bytes],
        name: str,
        charset: str | None,
        cleanup: ExitStack,
        *,
        headed: bool = True,
        sheet: str | None = None,
    ) -> None:
        self.stream, self.charset, self._cleanup = file, charset, cleanup
        self.headed, self.sheet = headed, sheet
        if not file.seekable() or file.tell():
            self.stream = self._temporary()
            shutil.copyfileobj(file, self.stream)
        if self.head().startswith(b"\x1f\x8b"):
            self._decompress()
        self.suffix = PurePath(name.lower().removesuffix(".gz")).suffix

    def blocks(self) -> Iterator[bytes]:
        """The content. Several of these may be in use at once."""
        file, at = self.stream, 0
        while file.seek(at) == at and (block := file.read(SLICE_BYTES)):
            at += len(block)
            yield block

    def head(self) -> bytes:
        """The first block. It leaves `stream` at the start."""
        head = next(self.blocks(), b"")
        self.stream.seek(0)
        return head

    def encoding(self) -> str:
        """The one that the first bytes show, or else the declared `charset`, or else UTF-8."""
        return marked_encoding(self.head()[:4], self.charset) or "utf-8"

    def copy(self, blocks: Iterable[bytes]) -> IO[bytes]:
        """A temporary file of the blocks, which lasts as long as this one."""
        copy = self._temporary()
        copy.writelines(blocks)
        return copy

    def derived(self, blocks: Iterable[bytes]) -> "DataFile":
        """Another file made of the blocks, which lasts as long as this one."""
        stream = self.copy(blocks)
        stream.seek(0)
        return DataFile(stream, "", None, self._cleanup)

    def _decompress(self) -> None:
        try:
            with gzip.open(self.stream) as packed:
                self.stream = self.copy(iter(partial(packed.read, SLICE_BYTES), b""))
        except (gzip.BadGzipFile, EOFError, zlib.error) as error:
            raise MalformedBody(f"The gzip file is damaged or cut off: {error}.") from None

    def _temporary(self) -> IO[bytes]:
        return self._cleanup.enter_context(TemporaryFile())


def open_data(
    path: str, cleanup: ExitStack, *, charset: str | None, headed: bool, sheet: str | None
) -> DataFile:
    """What a command line names: a file, or with `-`, standard input."""
    stream = sys.stdin.buffer if path == "-" else cleanup.enter_context(Path(path).open("rb"))  # noqa: SIM115
    return DataFile(stream, path, charset, cleanup, headed=headed, sheet=sheet)


def mapped(file: IO[bytes]) -> memoryview:
    """The whole file as a buffer, which the system pages in and out as it needs to."""
    if not file.seek(0, 2):
        return memoryview(b"")
    return memoryview(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ))
