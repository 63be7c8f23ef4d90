"""Minari datasets, and with them any HDF5 file."""

from collections.abc import Iterator
from itertools import groupby
from pathlib import Path
from typing import Any

import pyarrow as pa
from pyarrow import types

from tdserve.formats.arrow.values import invalid_arrow
from tdserve.formats.files import DataFile, DataFolder
from tdserve.formats.folders import minari_root
from tdserve.formats.hdf5 import MAGIC, read_hdf5_file
from tdserve.formats.names import Wanted
from tdserve.formats.rollouts.episodes import Episode, episode_tables, part_name
from tdserve.formats.table import Table
from tdserve.limits import Limits


def is_minari(file: DataFile) -> bool:
    """Ask this first, since a folder's head is that of an Arrow or Parquet file."""
    is_dataset = isinstance(file, DataFolder) and minari_root(file.path) is not None
    return is_dataset or file.head().startswith(MAGIC)


def read_minari(file: DataFile, wanted: Wanted, limits: Limits) -> Iterator[Table]:
    if not isinstance(file, DataFolder) or file.head().startswith(MAGIC):
        return read_hdf5_file(file, wanted, limits)
    file.cast.added_ids.add("episode")
    return episode_tables(_episodes(file.paths), wanted, limits)


def _episodes(paths: list[Path]) -> Iterator[Episode]:
    """Each has a folder, and a table whose last row holds only the last observation."""
    for folder, parts in groupby(paths, lambda path: path.parent):
        try:
            table = pa.concat_tables(map(_read, parts))
            table.validate(full=True)
            steps = table[:-1]
            flat = (steps[name].to_numpy() for name in ("rewards", "terminations", "truncations"))
            obs, actions = table["observations"], steps["actions"]
            yield Episode(int(folder.name), _parts(obs), _parts(actions), *flat)
        except (pa.ArrowException, OSError, KeyError, ValueError) as error:
            raise invalid_arrow(error, f"episode {folder.name}'s") from None


def _read(path: Path) -> Any:
    from pyarrow.parquet import ParquetFile  # The server would load it at every start.

    with path.open("rb") as stream:
        if path.suffix == ".parquet":
            return ParquetFile(stream).read(use_threads=False)
        return pa.ipc.open_file(stream).read_all()


def _parts(column: Any, name: str = "") -> dict[str, Any]:
    if types.is_struct(column.type):
        fields = dict(zip(column.type.names, column.flatten(), strict=True))
        keys = sorted(fields, key=lambda key: (len(key) * key.isdigit(), key))
        return {n: a for key in keys for n, a in _parts(fields[key], name + part_name(key)).items()}
    if types.is_nested(column.type):
        entries = column.combine_chunks().flatten().to_numpy(zero_copy_only=False)
        return {name: entries.reshape(len(column), -1)}
    return {name: column.to_numpy()}
