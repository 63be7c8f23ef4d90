"""Files and folders as RL libraries write them."""

import base64
import json
import pickle
from contextlib import ExitStack

import h5py
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from tdserve.errors import InvalidData, MalformedBody
from tdserve.formats.files import Input, open_data
from tdserve.formats.minari import is_minari, read_minari
from tdserve.formats.names import role_of
from tdserve.formats.registry import read_file
from tdserve.limits import Limits


class Read:
    def __init__(self, path, *also):
        def wanted(name):
            return name in also or role_of(name) is not None

        self.columns = {}
        with ExitStack() as cleanup:
            file = open_data(Input(str(path)), cleanup, charset=None, headed=True, sheet=None)
            self.content = b"".join(file.blocks())
            for table in (read_minari if is_minari(file) else read_file)(file, wanted, Limits()):
                for name in filter(wanted, table.names):
                    self.columns.setdefault(name, []).extend(table.column(name).raw().to_pylist())
        self.names, self.notes, self.doubts = table.names, table.notes, table.doubts

    def __getitem__(self, names):
        return [self.columns[name] for name in names.split()]


@pytest.fixture
def npz(tmp_path):
    def save(*also, **arrays):
        np.savez(tmp_path / "a.npz", **arrays)
        return Read(tmp_path / "a.npz", *also)

    return save


@pytest.fixture(params=["parquet", "arrow"])
def columnar(request, tmp_path):
    def save(rows, *also):
        write_table(pa.Table.from_pylist(rows), path := tmp_path / f"a.{request.param}")
        return Read(path, *also)

    return save


def write_table(table, path):
    path.parent.mkdir(parents=True, exist_ok=True)
    if path.suffix == ".parquet":
        pq.write_table(table, path)
    else:
        with pa.ipc.new_file(path, table.schema) as writer:
            writer.write(table)


def write_hdf5(path, members):
    def add(group, members):
        for name, value in members.items():
            if isinstance(value, dict):
                add(group.create_group(name), value)
            else:
                group[name] = value

    path.parent.mkdir(parents=True, exist_ok=True)
    with h5py.File(path, "w") as root:
        add(root, members)
    return path


def write_minari(folder, kind, observations):
    """Each episode has two steps. Its rewards are its number, and the odd ones are truncated."""

    def nest(obs, index, leaf, join):
        if isinstance(obs, tuple):
            obs = {index.format(n): part for n, part in enumerate(obs)}
        if isinstance(obs, dict):
            return join({key: nest(part, index, leaf, join) for key, part in obs.items()})
        return leaf(obs)

    def lists(array):
        array = np.asarray(array)
        return pa.array(array if array.ndim == 1 else array.reshape(3, -1).tolist())

    def struct(parts):
        return pa.StructArray.from_arrays(list(parts.values()), list(parts))

    groups = {}
    for n, obs in enumerate(observations):
        steps = {"actions": [0, 1], "rewards": [n, n]}
        steps |= {"terminations": [False, n % 2 == 0], "truncations": [False, n % 2 == 1]}
        if kind == "hdf5":
            groups[f"episode_{n}"] = steps | {
                "observations": nest(obs, "_index_{}", np.array, dict)
            }
            continue
        padded = {name: [*values, values[0]] for name, values in steps.items()}
        table = pa.table(padded | {"observations": nest(obs, "{}", lists, struct)})
        write_table(table, folder / f"data/{n}/part-0.{kind}")
        (folder / f"data/{n}/metadata.json").write_text("{}")
    if groups:
        write_hdf5(folder / "data/main_data.hdf5", groups)
    (folder / "data/metadata.json").write_text(json.dumps({"data_format": kind}))
    return folder


every_storage = pytest.mark.parametrize("kind", ["hdf5", "arrow", "parquet"])


@every_storage
def test_minari_episodes_come_in_numeric_order(kind, tmp_path):
    read = Read(write_minari(tmp_path, kind, [[n, n + 1, n + 2] for n in range(12)]), "action")
    assert read["episode reward"] == [sorted([*range(12)] * 2)] * 2
    first = [column[:4] for column in read["obs next_obs terminated truncated action"]]
    assert first == [[0, 1, 1, 2], [1, 2, 2, 3], [0, 1, 0, 0], [0, 0, 0, 1], [0, 1, 0, 1]]
    assert Read(tmp_path / "data").content == read.content
    if kind == "hdf5":
        assert Read(tmp_path / "data/main_data.hdf5").content == read.content


@every_storage
def test_minari_spaces_of_several_parts(kind, tmp_path):
    cards = Read(write_minari(tmp_path / "a", kind, [([4, 9, 15], [1, 1, 1])]), "obs.part0")
    assert cards["obs next_obs obs.part0"] == [["4|1", "9|1"], ["9|1", "15|1"], [4, 9]]
    box = np.arange(12.0).reshape(3, 2, 2)
    maze = Read(write_minari(tmp_path / "b", kind, [{"room": [7, 8, 9], "arm": {"q": box}}]))
    assert maze["next_obs"] == [[[4, 5, 6, 7, 8], [8, 9, 10, 11, 9]]]
    assert "'obs.arm.q', 'obs.room'" in maze.notes[0]
    assert "'obs.room'" in maze.doubts[0]


@pytest.mark.parametrize(
    ("kind", "pixels"),
    [
        ("hdf5", np.zeros((3, 32, 32, 3), np.uint8)),
        ("hdf5", np.tile(np.uint8([255, 216, 255, 224, 0]), (3, 1))),
        ("arrow", np.array([b"\xff\xd8\xff\xe0JFIF"] * 3, object)),
    ],
)
def test_minari_images_are_refused(kind, pixels, tmp_path):
    with pytest.raises(InvalidData, match=r"images.*'obs\.x' with --obs"):
        Read(write_minari(tmp_path, kind, [{"camera": pixels, "x": [0.5, 1, 2]}]))


def test_a_folder_that_is_no_dataset(tmp_path):
    with pytest.raises(MalformedBody, match="no files"):
        Read(tmp_path)
    (tmp_path / "log.csv").write_text("s,r")
    with pytest.raises(MalformedBody, match=r"'log\.csv'"):
        Read(tmp_path)
    write_minari(tmp_path / "walk-v0", "arrow", [[0, 1, 2]])
    with pytest.raises(MalformedBody, match=r"Name one: .*walk-v0"):
        Read(tmp_path)


def test_flat_hdf5(tmp_path):
    arrays = {"observations": [[0.0, 1], [2, 3]], "rewards": [1, 2], "terminals": [0, 0]}
    extra = {"episode_terminals": [0, 1], "infos": {"qpos": [5, 6]}, "metadata": {"policy": "x"}}
    read = Read(write_hdf5(tmp_path / "a.h5", arrays | extra), "infos.qpos")
    assert read["observations truncated infos.qpos"] == [[[0, 1], [2, 3]], [0, 1], [5, 6]]
    (tmp_path / "a.h5").write_bytes(read.content[:900])
    with pytest.raises(MalformedBody, match="damaged"):
        Read(tmp_path / "a.h5")


def test_d3rlpy_episodes(tmp_path):
    members = {"num_episodes": 2}
    for n in range(2):
        members |= {f"observations_{n}": [[1.0], [2], [3]], f"rewards_{n}": [[4], [5], [6]]}
        members |= {f"actions_{n}": [0, 0, 0], f"terminated_{n}": n == 0}
    read = Read(write_hdf5(tmp_path / "a.h5", members))
    assert read["obs reward terminated truncated"] == [
        [1, 2, 3, 1, 2],
        [4, 5, 6, 4, 5],
        [0, 0, 1, 0, 0],
        [0, 0, 0, 0, 1],
    ]
    assert read["next_obs"][0][3:] == [2, 3]


def test_time_by_environment(npz):
    grid = np.arange(6).reshape(3, 2)
    read = npz(obs=np.stack([grid, -grid], -1), rewards=grid)
    assert read["rewards env_id"] == [[*range(6)], [0, 1] * 3]
    assert read["obs"] == [[[n, -n] for n in range(6)]]
    assert not read.doubts
    assert "swapaxes" in npz(obs=grid.T, rewards=grid.T).doubts[0]
    assert "env_index" in npz(obs=grid, rewards=grid, env_id=grid * 0).names


def test_environment_by_time_shows_in_the_next_observations(npz):
    grid = np.arange(8).reshape(2, 4)
    for arrays in ({"obs": grid}, {"obs": grid[:, :-1], "next_obs": grid[:, 1:]}):
        read = npz(**arrays, rewards=np.ones((2, 3, 1)))
        assert read["next_obs env_id"] == [[1, 2, 3, 5, 6, 7], [0, 0, 0, 1, 1, 1]]


def test_one_environment_and_a_vector_named_r_are_plain_rows(npz):
    assert npz(obs=np.ones((3, 1, 2)), rewards=np.ones((3, 1))).names == ("obs", "rewards")
    assert npz("cost", r=np.ones((3, 2)), cost=np.ones(3))["r"] == [[[1, 1]] * 3]


@pytest.mark.parametrize("shape", [(200_000,), (50_000, 3)])
def test_one_more_observation(npz, shape):
    rewards = np.zeros(shape)
    obs = np.arange(rewards.size + rewards[0].size).reshape(-1, *shape[1:])
    assert npz(obs=obs, rewards=rewards)["obs next_obs"] == [
        obs[:-1].ravel().tolist(),
        obs[1:].ravel().tolist(),
    ]


@pytest.mark.parametrize("last_is_flagged", [True, False])
def test_one_more_observation_in_each_episode(npz, last_is_flagged):
    lengths = np.random.default_rng(0).integers(1, 4, 60_000)
    episodes = np.split(np.arange((lengths + 1).sum()), np.cumsum(lengths + 1)[:-1])
    ends = np.zeros(lengths.sum(), bool)
    ends[np.cumsum(lengths) - 1] = True
    ends[-1] = last_is_flagged
    odd = np.arange(len(ends)) % 2 == 1
    flags = {"terminated": ends & odd, "truncated": ends & ~odd}
    assert npz(obs=np.concatenate(episodes), reward=ends * 1.0, **flags)["obs next_obs"] == [
        np.concatenate([obs[:-1] for obs in episodes]).tolist(),
        np.concatenate([obs[1:] for obs in episodes]).tolist(),
    ]
    with pytest.raises(InvalidData, match="one more for each episode"):
        npz(obs=np.concatenate(episodes)[1:], reward=ends * 1.0, **flags)


def test_rows_that_may_cross_a_reset_raise_a_doubt(npz):
    assert "next_obs" in npz(obs=[0, 1, 0], reward=[1, 1], truncated=[1, 0]).doubts[0]
    done = np.arange(40).reshape(20, 2) % 7 == 0
    rewards = 1.0 - np.roll(done, 1, axis=0)
    assert "resets" in npz(obs=rewards, rewards=rewards, done=done).doubts[0]
    assert not npz(obs=rewards, rewards=done, done=done).doubts


@pytest.mark.parametrize("kind", [int, float])
def test_dones_that_mark_first_rows_raise_a_doubt(npz, kind):
    age = np.arange(60).repeat(2).reshape(60, 2) % 7
    arrays = {"obs": age.astype(kind), "rewards": np.ones((60, 2))}
    assert "--first" in npz(**arrays, dones=age == 0).doubts[0]
    assert not npz(**arrays, dones=age == 6).doubts


def test_stray_arrays_stop_nothing(npz):
    strays = {"discount": 0.99, "features": ["x"], "seed": 3, "infos": np.array([{}]), "w": [1]}
    read = npz(obs=[1, 2, 3], reward=[1, 1, 1], **strays)
    assert list(read.columns) == ["obs", "reward"]
    assert "'discount', 'features'" in read.notes[0]
    with pytest.raises(InvalidData, match=r"shape \(2,\)"):
        npz(obs=[1, 2, 3], reward=[1, 1, 1], done=[0, 1])


def test_fields_of_structs_have_dotted_names(columnar):
    after = {"observation": [2.0, 3.0], "reward": [5.0], "done": [True]}
    rows = [{"observation": [0.0, 1.0], "next": after}]
    read = columnar(rows, "next.reward", "next.done")
    assert read["next.observation next.reward next.done"] == [[[2, 3]], [5], [True]]
    assert columnar([{"obs": {"indices": [1]}, "reward": 1}]).names == ("obs", "reward")


@pytest.mark.parametrize("nest", ["list of steps", "struct of lists", "lists"])
def test_rows_that_hold_episodes(columnar, nest):
    def row(steps):
        lists = {"observation": steps, "reward": [10 * step for step in steps]}
        if nest == "list of steps":
            return {"steps": [{"observation": step, "reward": 10 * step} for step in steps]}
        return lists if nest == "lists" else {"steps": lists}

    read = columnar([row([1, 2]) | {"task": "a"}, row([3]) | {"task": "b"}], "task")
    assert read["observation reward episode task"] == [[1, 2, 3], [10, 20, 30], [0, 0, 1], [*"aab"]]


def test_an_episode_in_a_row_may_have_one_more_observation(columnar):
    rows = [{"obs": [1, 2, 3], "rewards": [0, 1]}, {"obs": [4, 5], "rewards": [1]}]
    assert columnar(rows)["obs next_obs"] == [[1, 2, 4], [2, 3, 5]]
    with pytest.raises(InvalidData, match="3 entries"):
        columnar([*rows, {"obs": [1], "rewards": [0, 0, 0]}])


def test_what_rllib_packs_is_refused_with_its_option(columnar):
    pickled = pickle.dumps(np.ones(4))
    packed = base64.b64encode(pa.compress(pickled, "lz4", asbytes=True)).decode()
    for cell in (pickled, packed):
        with pytest.raises(InvalidData, match=r"output_compress_columns=\[\]"):
            columnar([{"obs": cell, "rewards": 1}])
    with pytest.raises(MalformedBody, match="output_write_episodes=False"):
        columnar([{"item": b"\x8f"}])


@pytest.mark.parametrize("kind", ["parquet", "arrow"])
def test_a_folder_of_parts(kind, tmp_path):
    for n in (10, 2, 1):
        write_table(pa.table({"s": [n], "r": [0]}), tmp_path / f"run={n % 2}/part-{n}.{kind}")
    write_table(pa.table({"s": [0], "r": [0]}), tmp_path / f"_temporary/part-0.{kind}")
    assert Read(tmp_path, "run")["s run"] == [[2, 10, 1], ["0", "0", "1"]]
    write_table(pa.table({"s": [0], "cost": [0]}), tmp_path / f"z.{kind}")
    with pytest.raises(MalformedBody, match="'cost', 'r'"):
        Read(tmp_path)
