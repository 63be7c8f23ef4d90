"""The files are safetensors, as that format's own library reads and writes them."""

import json

import numpy as np
import pytest
import safetensors.numpy
import xxhash
from numpy.testing import assert_array_equal

from tdserve.arrays import Columns, Shape
from tdserve.errors import InvalidSnapshot
from tdserve.sessions.records import read_batch, write_batch
from tdserve.storage.encoding import Document, Encoded, decode, encode

ARRAYS = {
    "bytes": np.arange(3, dtype=np.uint8),
    "count": np.array(7),
    "empty": np.zeros((0, 2)),
    "strided": np.arange(12.0).reshape(3, 4).T[::2],
    "long": np.arange(300_001.0),
}
ABOUT = {"tdserve": json.dumps({"checksum": "0" * 32, "format": 2, "kind": "batch"})}


def signed(file):
    return file.replace(b"0" * 32, xxhash.xxh3_128_hexdigest(file).encode(), 1)


def test_each_reads_what_the_other_wrote():
    theirs = safetensors.numpy.save({name: a.copy() for name, a in ARRAYS.items()}, ABOUT)
    ours = encode(Document("batch", ARRAYS))
    for found in safetensors.numpy.load(ours), decode(signed(theirs)).arrays:
        assert found.keys() == ARRAYS.keys()
        for name, array in ARRAYS.items():
            assert_array_equal(found[name], array, strict=True)


def test_any_slice_of_a_file_can_be_had_without_the_whole():
    file = Encoded(Document("batch", ARRAYS | {"long": np.arange(3.0)}))
    whole = file[:]
    assert safetensors.numpy.load(whole)["long"].tolist() == [0, 1, 2]
    for start in range(len(whole) + 2):
        assert file[start : start + 9] == whole[start : start + 9]


@pytest.mark.parametrize(
    "second",
    [
        {"data_offsets": [0, 16], "shape": [2]},
        {"data_offsets": [-8, 16]},
        {"data_offsets": [8, 15]},
        {"data_offsets": [8.0, 16]},
        {"data_offsets": ["8", "16"]},
        {"data_offsets": [8, 16, 16]},
        {"shape": [2]},
        {"shape": [2**70]},
        {"shape": "1"},
        {"dtype": "BF16"},
        {"dtype": []},
    ],
    ids=str,
)
def test_arrays_that_do_not_lie_as_stated_are_refused(second):
    def file(changes):
        place = {"dtype": "F64", "shape": [1], "data_offsets": [0, 8]}
        layout = {"a": place, "b": place | {"data_offsets": [8, 16]} | changes}
        header = json.dumps({"__metadata__": ABOUT} | layout).encode()
        return signed(len(header).to_bytes(8, "little") + header + bytes(16))

    assert decode(file({})).arrays.keys() == {"a", "b"}
    with pytest.raises(InvalidSnapshot):
        decode(file(second))


def test_a_logged_path_holds_each_observation_once_and_comes_back_bit_for_bit():
    path = np.random.default_rng(0).random((101, 64))
    path[41, 0], ahead = 0.0, path[1:].copy()
    ahead[40, 0], ahead[70] = -0.0, 5
    ahead[40, 1:] = path[41, 1:]
    batch = Columns(path[:-1], np.ones(100), ahead, np.zeros(100, bool))
    data = write_batch(batch)[:]
    assert len(data) < 0.55 * batch.nbytes
    assert read_batch(decode(data), Shape("vector", 64)).next_obs.tobytes() == ahead.tobytes()
