"""The one encoding of checkpoints, log entries and snapshot files. See docs/storage-format.md.

The files are safetensors. That library holds the GIL while it copies, which for a large session
stops the server, so the arrays are laid out here.
"""

import json
from itertools import accumulate
from typing import Any, NamedTuple

import msgspec
import numpy as np
import xxhash

from tdserve.arrays import runs
from tdserve.errors import InvalidSnapshot
from tdserve.state import State

FORMAT_VERSION = 2

_MARK = "tdserve"
_BLANK = b"0" * 32
_LENGTH_BYTES = 8
_PIECE_BYTES = 2**20
_LARGEST_HEADER = _LENGTH_BYTES + 100_000_000  # The format's own limit.
_NOT_OURS = "The file is not a tdserve snapshot, or its header was altered."
_DTYPES = {"F64": np.float64, "I64": np.int64, "U8": np.uint8}


class Document(NamedTuple):
    kind: str
    arrays: State
    config: Any = None
    rules: Any = None
    format: int = FORMAT_VERSION


class Encoded:
    """A document's file, as a `Blob`. It lies in the document's arrays, which must not change."""

    def __init__(self, document: Document) -> None:
        # The widest first, so that each array is aligned.
        arrays = dict(sorted(document.arrays.items(), key=lambda named: -named[1].itemsize))
        header = _header(document._replace(arrays=arrays))
        bodies = [array.ravel().view(np.uint8).data for array in arrays.values()]
        digest = xxhash.xxh3_128(header)
        for body in bodies:
            for run in runs(len(body), _PIECE_BYTES):
                digest.update(body[run])
        signed = header.replace(_BLANK, digest.hexdigest().encode(), 1)
        self._pieces = [memoryview(signed), *bodies]
        self._starts = [0, *accumulate(map(len, self._pieces))]

    def __len__(self) -> int:
        return self._starts[-1]

    def __getitem__(self, at: slice) -> bytes:
        start, stop, _ = at.indices(len(self))
        placed = zip(self._starts, self._pieces, strict=False)
        return b"".join(
            [piece[max(start - place, 0) : stop - place] for place, piece in placed if place < stop]
        )


def encode(document: Document) -> bytes:
    file = Encoded(document)
    pieces = [file[run] for run in runs(len(file), _PIECE_BYTES)]
    data = b"".join(pieces)  # Given nothing but `bytes`, this lets go of the GIL.
    while pieces:  # To free hundreds of megabytes at one go would not.
        pieces.pop()
    return data


def _header(document: Document) -> bytes:
    about = {
        "checksum": _BLANK.decode(),
        "format": document.format,
        "kind": document.kind,
        "config": document.config,
        "rules": document.rules,
    }
    header: dict[str, Any] = {"__metadata__": {_MARK: json.dumps(about)}}
    end = 0
    for name, array in document.arrays.items():
        header[name] = {
            "dtype": f"{array.dtype.kind.upper()}{8 * array.itemsize}",
            "shape": array.shape,
            "data_offsets": (end, end := end + array.nbytes),
        }
    text = msgspec.json.encode(header)
    text += b" " * (-len(text) % _LENGTH_BYTES)
    return len(text).to_bytes(_LENGTH_BYTES, "little") + text


def decode(data: bytes) -> Document:
    """Check that a file is whole and ours, and read it. Its arrays are still to be checked."""
    about, layout, size = _read_header(data)
    if about["format"] > FORMAT_VERSION:
        raise InvalidSnapshot(
            f"The file has format version {about['format']}, from a newer release; this one reads "
            f"up to {FORMAT_VERSION}. Upgrade tdserve."
        )
    if len(data) < size:
        raise InvalidSnapshot(f"The file is cut off: it has {len(data):,} of {size:,} bytes.")
    if not _matches(data, about["checksum"]):
        raise InvalidSnapshot("The file was altered or corrupted: its checksum does not match.")
    try:
        arrays = _read_arrays(memoryview(data)[_header_end(data) :], layout)
    except (LookupError, TypeError, ValueError, OverflowError) as error:
        raise InvalidSnapshot(f"The file holds an array that cannot be read: {error}.") from None
    return Document(about["kind"], arrays, about.get("config"), about.get("rules"), about["format"])


def _read_arrays(body: memoryview, layout: dict[str, Any]) -> State:
    """They must lie end to end, so that a small file cannot stand for many copies of itself."""
    arrays, reached = {}, 0
    for name, place in sorted(layout.items(), key=lambda named: named[1]["data_offsets"]):
        start, end = place["data_offsets"]
        if not reached == start <= end:
            raise ValueError("it does not follow the one before")
        flat, reached = np.frombuffer(body[start:end], _DTYPES[place["dtype"]]), end
        arrays[name] = flat.reshape(place["shape"]).copy()
    if reached != len(body):
        raise ValueError("more follows it")
    return arrays


def _header_end(data: bytes) -> int:
    return _LENGTH_BYTES + int.from_bytes(data[:_LENGTH_BYTES], "little")


def _read_header(data: bytes) -> tuple[dict[str, Any], dict[str, Any], int]:
    """Our metadata, where each array lies, and the size that the file should have."""
    if not data:
        raise InvalidSnapshot("The file is empty.")
    end, opening = _header_end(data), data[_LENGTH_BYTES : _LENGTH_BYTES + 2]
    if len(data) < end < 2**32 and b'{"'.startswith(opening):
        raise InvalidSnapshot(
            f"The file is cut off: it ends in its header, at {len(data):,} bytes."
        )
    if end > _LARGEST_HEADER:
        raise InvalidSnapshot(_NOT_OURS)
    try:
        header = json.loads(data[_LENGTH_BYTES:end])
        about = json.loads(header.pop("__metadata__")[_MARK])
        size = end + max((int(array["data_offsets"][1]) for array in header.values()), default=0)
        match about:
            case {"format": int(version)} if version > FORMAT_VERSION:
                return about, header, size
            case {"format": int(), "kind": str(), "checksum": str(checksum)} if checksum.isascii():
                return about, header, size
    except (ValueError, LookupError, TypeError, AttributeError, OverflowError, RecursionError):
        pass
    raise InvalidSnapshot(_NOT_OURS)


def _matches(data: bytes, checksum: str) -> bool:
    """The checksum covers every byte of the file, with zeros in its own place."""
    at, view = data.find(checksum.encode()), memoryview(data)
    digest = xxhash.xxh3_128(view[:at])
    digest.update(_BLANK)
    digest.update(view[at + len(_BLANK) :])
    return digest.hexdigest() == checksum
