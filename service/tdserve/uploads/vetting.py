"""What an upload may not do, though a local file may: unpack past a limit, or name other files."""

from contextlib import suppress
from typing import IO, Any
from zipfile import BadZipFile, ZipFile

import pyarrow as pa
from pyarrow.parquet import read_metadata

from tdserve.errors import MalformedBody
from tdserve.formats import hdf5
from tdserve.formats.extras import library
from tdserve.formats.files import GZIP_MAGIC
from tdserve.formats.names import listed
from tdserve.limits import Limits, in_units
from tdserve.uploads.order import too_large


def vet(file: IO[bytes], limits: Limits) -> None:
    """Any gzip was undone as the body came in. Other damage is left for the reader to name."""
    if _starts(file, GZIP_MAGIC):
        raise MalformedBody("The file was gzipped twice. Unpack it once.")
    for magic, measure in (b"PK", _zip_bytes), (b"PAR1", _parquet_bytes), (hdf5.MAGIC, _hdf5_bytes):
        if _starts(file, magic) and measure(file) > limits.max_body_bytes:
            most = in_units(limits.max_body_bytes)
            raise too_large(f"The file unpacks to more than {most} (TDSERVE_MAX_BODY_BYTES)")
    file.seek(0)


def _starts(file: IO[bytes], magic: bytes) -> bool:
    file.seek(0)
    found = file.read(len(magic))
    file.seek(0)
    return found == magic


def _zip_bytes(file: IO[bytes]) -> int:
    with suppress(BadZipFile, NotImplementedError, ValueError, OSError), ZipFile(file) as archive:
        return sum(member.file_size for member in archive.infolist())
    return 0


def _parquet_bytes(file: IO[bytes]) -> int:
    """Runs and dictionaries shrink a column before it is compressed, so a value counts a byte."""
    with suppress(pa.ArrowException, OSError, ValueError):
        about = read_metadata(file)
        groups = map(about.row_group, range(about.num_row_groups))
        chunks = (group.column(at) for group in groups for at in range(group.num_columns))
        return sum(max(chunk.total_uncompressed_size, chunk.num_values) for chunk in chunks)
    return 0


def _hdf5_bytes(file: IO[bytes]) -> int:
    h5py = library("h5py", "An HDF5 file")
    links: dict[str, Any] = {}
    with hdf5.reading(), h5py.File(file, "r") as root:
        root.visititems_links(links.__setitem__)
        nodes = {name: root[name] for name, to in links.items() if isinstance(to, h5py.HardLink)}
        arrays = {name: node for name, node in nodes.items() if isinstance(node, h5py.Dataset)}
        outside = [name for name, to in links.items() if isinstance(to, h5py.ExternalLink)]
        outside += [name for name, array in arrays.items() if array.external or array.is_virtual]
        if outside:
            raise MalformedBody(
                f"The HDF5 file keeps {listed(outside)} in another file, which the server does "
                "not open. Send it with `tdserve push`."
            )
        return sum(array.nbytes for array in arrays.values())
