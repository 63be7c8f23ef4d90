"""A file that the formats can read more than once, be it gzipped, piped or a folder of parts."""

import gzip
import mmap
import shutil
import sys
import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack
from functools import partial
from pathlib import Path, PurePath
from tempfile import TemporaryFile
from typing import IO, Any, NamedTuple

from tdserve.errors import MalformedBody
from tdserve.formats.folders import partition, parts_of
from tdserve.formats.names import Wanted, plays, role_of
from tdserve.formats.roles import ROLES
from tdserve.formats.table import SLICE_BYTES, Column
from tdserve.formats.text import marked_encoding

GZIP_MAGIC = b"\x1f\x8b"
UNUSED_REWARDS = (
    "The file's rewards are unused, but each list of them was taken to count an episode's "
    "steps. If each observation's list is one vector, drop the rewards from the file."
)


class Part(NamedTuple):
    stream: IO[bytes]
    name: str
    """Within its folder, if it has one."""
    columns: dict[str, str | None]
    """What its path says of all its rows."""


class Cast:
    """Which names play which roles, for the readers that find a file's shape from them."""

    def __init__(
        self,
        named: Mapping[str, Wanted] = {},
        barred: Wanted = lambda n: False,
        *,
        is_paid: bool = False,
    ) -> None:
        """Options have `named` columns for roles, and so `barred` others that are spelt so."""
        self._named, self._barred = named, barred
        self.is_paid = is_paid
        """Whether a constant or a query gives the reward, so a column only hints at the shape."""
        self.added_ids: set[str] = set()
        """The columns that a reader made up, to tell environments or episodes apart."""

    def names(self, name: str) -> bool:
        return any(is_named(name) for is_named in self._named.values())

    def plays(self, name: str, role: str) -> bool:
        if role in self._named and self._named[role](name):
            return True
        return plays(name, role) and not (self._barred(name) or self.names(name))

    def kind(self, name: str) -> str | None:
        """The type of the role that it plays."""
        role = next((role for role, is_named in self._named.items() if is_named(name)), None)
        if not role and (usual := role_of(name)) and not self._barred(name):
            role = usual[0]
        return ROLES[role].type if role else None

    def ignores(self, name: str) -> bool:
        return self._barred(name) and not self.names(name)

    def heeding(self, wanted: Wanted) -> Wanted:
        """The wanted names that have a say in the shape."""
        return lambda name: wanted(name) and not self.ignores(name)


class DataFile:
    """An open file, decompressed. `cleanup` closes its temporary copies."""

    paces: Callable[[str], bool] = staticmethod(lambda name: True)
    """Which wanted columns count where a binary file is cut into tables of about one size.

    The cuts are part of the keys of files already pushed, so reading more must not move them.
    """
    read_text: Callable[[str, Any], Column] | None = None
    """From a name and Arrow strings, where those are untyped cells, as in a query's result."""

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
        self.cast = Cast()
        if not file.seekable() or file.tell():
            self.stream = self._temporary()
            shutil.copyfileobj(file, self.stream)
        if self.head().startswith(GZIP_MAGIC):
            self._decompress()
        self.suffix = PurePath(name.lower().removesuffix(".gz")).suffix

    def parts(self) -> Iterator[Part]:
        """The files that make it up, each open until the next is asked for."""
        yield Part(self.stream, "", {})

    def blocks(self) -> Iterator[bytes]:
        """The content. Several of these may be in use at once."""
        for part in self.parts():
            file, at = part.stream, 0
            while file.seek(at) == at and (block := file.read(SLICE_BYTES)):
                at += len(block)
                yield block
            if part.columns:
                yield repr(part.columns).encode()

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


class DataFolder(DataFile):
    """Parts in one format, which the first of them shows."""

    def __init__(self, path: Path, paths: list[Path], cleanup: ExitStack) -> None:
        self.path, self.paths = path, paths
        super().__init__(cleanup.enter_context(paths[0].open("rb")), paths[0].name, None, cleanup)

    def parts(self) -> Iterator[Part]:
        for path in self.paths:
            with path.open("rb") as stream:
                yield Part(stream, str(path.relative_to(self.path)), partition(path, self.path))


class Input(NamedTuple):
    path: str
    """A file, a dataset's folder, or `-` for standard input."""
    stream: IO[bytes] | None = None
    """The content, if it is open already. The path is then only its name."""


def open_data(
    file: Input, cleanup: ExitStack, *, charset: str | None, headed: bool, sheet: str | None
) -> DataFile:
    stream, path = file.stream, Path(file.path)
    if stream is None and file.path == "-":
        stream = sys.stdin.buffer
    elif stream is None:
        if path.is_dir():
            return DataFolder(path, parts_of(path), cleanup)
        stream = cleanup.enter_context(path.open("rb"))
    return DataFile(stream, file.path, charset, cleanup, headed=headed, sheet=sheet)


def mapped(file: IO[bytes]) -> memoryview:
    """The whole file as a buffer, which the system pages in and out as it needs to."""
    if not file.seek(0, 2):
        return memoryview(b"")
    return memoryview(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ))
