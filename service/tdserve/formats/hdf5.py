"""HDF5 files: Minari's and d3rlpy's episodes, or flat arrays as D4RL keeps them."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from itertools import count, takewhile
from typing import Any

import numpy as np

from tdserve.errors import MalformedBody
from tdserve.formats.extras import library
from tdserve.formats.files import DataFile
from tdserve.formats.names import Wanted, plays
from tdserve.formats.rollouts.episodes import Episode, episode_tables, part_name
from tdserve.formats.rollouts.stored import Stored, sliced
from tdserve.formats.rollouts.tables import array_tables
from tdserve.formats.table import Table
from tdserve.limits import Limits

MAGIC = b"\x89HDF\r\n\x1a\n"


def read_hdf5_file(file: DataFile, wanted: Wanted, limits: Limits) -> Iterator[Table]:
    h5py = library("h5py", "An HDF5 file")
    with reading(), h5py.File(file.stream, "r") as root:
        if "episode_0/rewards" in root:
            file.cast.added_ids.add("episode")
            yield from episode_tables(_minari_episodes(root), wanted, limits)
        elif "num_episodes" in root and "rewards_0" in root:
            file.cast.added_ids.add("episode")
            yield from episode_tables(_d3rlpy_episodes(root), wanted, limits)
        else:
            yield from array_tables(_arrays(root, h5py), wanted, limits, file.cast)


@contextmanager
def reading() -> Iterator[None]:
    try:
        yield
    except (OSError, KeyError, ValueError, RuntimeError) as error:
        raise MalformedBody(f"The HDF5 file is damaged or incomplete: {error}.") from None


def _minari_episodes(root: Any) -> Iterator[Episode]:
    for number in sorted(int(name[8:]) for name in root if re.fullmatch("episode_[0-9]+", name)):
        group = root[f"episode_{number}"]
        steps = (group[name] for name in ("rewards", "terminations", "truncations"))
        yield Episode(number, _parts(group["observations"]), _parts(group["actions"]), *steps)


def _parts(node: Any, name: str = "") -> dict[str, Any]:
    if hasattr(node, "dtype"):
        return {name: node}
    keys = sorted(node, key=lambda key: (len(key) * key.startswith("_index_"), key))
    return {n: a for key in keys for n, a in _parts(node[key], name + part_name(key)).items()}


def _d3rlpy_episodes(root: Any) -> Iterator[Episode]:
    """They keep no observation after the last step, which counts only if it terminated."""
    for number in range(int(root["num_episodes"][()])):
        ended, rewards = bool(root[f"terminated_{number}"][()]), root[f"rewards_{number}"][()]
        steps = len(rewards) - (not ended)
        stem = f"observations_{number}"
        keys = takewhile(root.__contains__, (f"{stem}_{part}" for part in count()))
        parts = {part_name(str(part)): root[key][()] for part, key in enumerate(keys)}
        parts = parts or {"": root[stem][()]}
        obs = {name: np.concatenate([a, a[-1:]]) if ended else a for name, a in parts.items()}
        is_last = np.arange(steps) == steps - 1
        actions = {"": root[f"actions_{number}"][:steps]}
        yield Episode(number, obs, actions, rewards[:steps], is_last & ended, is_last & (not ended))


def _arrays(root: Any, h5py: Any) -> dict[str, Stored]:
    if "PYTABLES_FORMAT_VERSION" in root.attrs and any(
        "pandas_type" in root[k].attrs for k in root
    ):
        raise MalformedBody("The file is a pandas HDF5 store. Save the frame with `to_parquet`.")
    arrays: dict[str, Stored] = {}

    def add(path: str, node: Any) -> None:
        if isinstance(node, h5py.Dataset):
            is_plain = node.dtype.kind in "biuf" or h5py.check_string_dtype(node.dtype)
            fault = "" if is_plain else f"The array holds {node.dtype}, not numbers or text."
            stored = Stored(node.shape or (), node.dtype, partial(sliced, node), fault)
            arrays[path.replace("/", ".")] = stored

    root.visititems(add)
    if not arrays:
        raise MalformedBody("The HDF5 file holds no arrays.")
    # d3rlpy 1 sets this on every episode's last row, and `terminals` overrules it.
    if "episode_terminals" in arrays and not any(plays(name, "truncated") for name in arrays):
        arrays["truncated"] = arrays.pop("episode_terminals")
    return arrays
