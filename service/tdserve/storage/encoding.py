"""The one encoding of checkpoints, log entries and snapshot files. See docs/storage-format.md."""

import json
from typing import Any, NamedTuple

import numpy as np
import safetensors
import safetensors.numpy
import xxhash

from tdserve.errors import InvalidSnapshot
from tdserve.state import State

FORMAT_VERSION = 2

_MARK = "tdserve"
_BLANK = b"0" * 32
_LENGTH_BYTES = 8
_DTYPES = {"F64": np.float64, "I64": np.int64, "U8": np.uint8}


class Document(NamedTuple):
    kind: str
    arrays: State
    config: Any = None
    rules: Any = None
    format: int = FORMAT_VERSION


def encode(document: Document) -> bytes:
    about = {
        "checksum": _BLANK.decode(),
        "format": document.format,
        "kind": document.kind,
        "config": document.config,
        "rules": document.rules,
    }
    # safetensors reads an array's memory without looking at its strides.
    arrays = {name: np.require(a, requirements="C") for name, a in document.arrays.items()}
    blank = safetensors.numpy.save(arrays, {_MARK: json.dumps(about)})
    at, view = blank.index(_BLANK), memoryview(blank)
    return b"".join(
        (view[:at], xxhash.xxh3_128_hexdigest(blank).encode(), view[at + len(_BLANK) :])
    )


def decode(data: bytes) -> Document:
    """Check that a file is whole and ours, and read it. Its arrays are still to be checked."""
    about, size = _read_header(data)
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
        arrays = {
            name: np.frombuffer(view["data"], _DTYPES[view["dtype"]]).reshape(view["shape"])
            for name, view in safetensors.deserialize(data)  # type: ignore[no-untyped-call]
        }
    except (safetensors.SafetensorError, KeyError, ValueError) as error:
        raise InvalidSnapshot(f"The file holds an array that cannot be read: {error}.") from None
    return Document(about["kind"], arrays, about.get("config"), about.get("rules"), about["format"])


def _read_header(data: bytes) -> tuple[dict[str, Any], int]:
    """Our metadata, and the size that the file should have."""
    if not data:
        raise InvalidSnapshot("The file is empty.")
    end = _LENGTH_BYTES + int.from_bytes(data[:_LENGTH_BYTES], "little")
    opening = data[_LENGTH_BYTES : _LENGTH_BYTES + 2]
    if len(data) < end < 2**32 and b'{"'.startswith(opening):
        raise InvalidSnapshot(
            f"The file is cut off: it ends in its header, at {len(data):,} bytes."
        )
    try:
        header = json.loads(data[_LENGTH_BYTES:end])
        about = json.loads(header.pop("__metadata__")[_MARK])
        size = end + max((int(array["data_offsets"][1]) for array in header.values()), default=0)
        match about:
            case {"format": int(version)} if version > FORMAT_VERSION:
                return about, size
            case {"format": int(), "kind": str(), "checksum": str(checksum)} if checksum.isascii():
                return about, size
    except (ValueError, LookupError, TypeError, AttributeError, OverflowError, RecursionError):
        pass
    raise InvalidSnapshot("The file is not a tdserve snapshot, or its header was altered.")


def _matches(data: bytes, checksum: str) -> bool:
    """The checksum covers every byte of the file, with zeros in its own place."""
    at, view = data.find(checksum.encode()), memoryview(data)
    digest = xxhash.xxh3_128(view[:at])
    digest.update(_BLANK)
    digest.update(view[at + len(_BLANK) :])
    return digest.hexdigest() == checksum
