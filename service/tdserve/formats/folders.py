"""Which files of a folder make its dataset."""

import re
from pathlib import Path
from urllib.parse import unquote

from tdserve.errors import MalformedBody
from tdserve.formats.names import listed

_SUFFIXES = ((".parquet", ".pq"), (".arrow", ".feather"))
_MINARI_HDF5 = "main_data.hdf5"


def minari_root(folder: Path) -> Path | None:
    """The `data` folder of a Minari dataset, given that or the one above it."""
    for root in (folder / "data", folder):
        has_episodes = (root / "0" / "metadata.json").is_file()
        if (root / _MINARI_HDF5).is_file() or (has_episodes and (root / "metadata.json").is_file()):
            return root
    return None


def parts_of(folder: Path) -> list[Path]:
    """In the order of their names, with `part-2` before `part-10`."""
    root = minari_root(folder)
    if root and (root / _MINARI_HDF5).is_file():
        return [root / _MINARI_HDF5]
    if (folder / "_delta_log").exists() or any(folder.glob("metadata/*.metadata.json")):
        raise MalformedBody(
            "The folder is a Delta or Iceberg table, whose files still hold deleted rows. Export "
            "the table as Parquet."
        )
    files = [path for path in (root or folder).rglob("*") if _is_shown(path, folder)]
    inner = {path.parent for path in files if path.name in ("metadata.json", _MINARI_HDF5)}
    if not root and (datasets := sorted(map(str, filter(None, map(minari_root, inner))))):
        raise MalformedBody(f"The folder holds Minari datasets. Name one: {', '.join(datasets)}.")
    kinds = [found for ends in _SUFFIXES if (found := [p for p in files if p.suffix in ends])]
    if len(kinds) != 1:
        held = listed(sorted(path.name for path in files)) or "no files"
        if any(".tfrecord" in path.name for path in files):
            held = "TFRecords; load them with TensorFlow, and save the steps as Parquet"
        raise MalformedBody(
            "A folder must be a Minari dataset, or the Parquet or Arrow parts of one table. This "
            f"one holds {held}. Name one file."
        )
    return sorted(kinds[0], key=lambda path: [_by_number(part) for part in path.parts])


def partition(part: Path, folder: Path) -> dict[str, str | None]:
    """The columns that a writer left out of a part, and put in its path as `name=value`."""
    pairs = (unquote(name).partition("=") for name in part.relative_to(folder).parent.parts)
    return {n: None if v == "__HIVE_DEFAULT_PARTITION__" else v for n, mark, v in pairs if mark}


def _is_shown(path: Path, folder: Path) -> bool:
    """Writers keep their own notes, and unfinished parts, under names such as `_temporary`."""
    names = path.relative_to(folder).parts
    return path.is_file() and not any(n.startswith((".", "_")) and "=" not in n for n in names)


def _by_number(name: str) -> tuple[str, str]:
    return re.sub(r"[0-9]+", lambda digits: digits[0].zfill(30), name), name
