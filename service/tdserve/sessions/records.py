"""Sessions and batches as bytes. See docs/storage-format.md."""

from dataclasses import MISSING, fields
from functools import partial
from typing import Any

import numpy as np

from tdserve.arrays import (
    AS_LOGGED,
    BLANKS,
    LARGEST_RATIO,
    NO_ACTION,
    Columns,
    Events,
    Flags,
    Floats,
    Ints,
    Observations,
    Policy,
    Shape,
    certain_actions,
    one_hot,
)
from tdserve.errors import InvalidRequest, InvalidSnapshot
from tdserve.formats.roles import ROLES
from tdserve.learning import RULES, from_format_1
from tdserve.limits import Limits
from tdserve.sessions import bookmarks
from tdserve.sessions.config import Config, resolve_config, upgrade_config
from tdserve.sessions.session import Session
from tdserve.state import State, nest, pack_observations, require, take, take_observations, unnest
from tdserve.storage import HASH_BYTES, Contents, PackedKeys
from tdserve.storage.encoding import Document, Encoded, decode, encode

BATCH, EVENTS, CHECKPOINT, SNAPSHOT = "batch", "events", "checkpoint", "snapshot"
BOOKMARKS = "bookmarks"

_INITIAL = "initial_theta"
_FOLLOWS = "next_obs.follows"
_CERTAIN = "certain"


def new_contents(config: Config) -> Contents:
    """A session that has learnt nothing: its checkpoint needs no arrays."""
    return Contents(config.model_dump_json(), encode(_document(CHECKPOINT, {}, config, RULES)))


def write_checkpoint(session: Session) -> Encoded:
    """It holds until the session changes."""
    return Encoded(_document(CHECKPOINT, session.state(), session.config, session.rules))


def read_session(document: Document, limits: Limits) -> Session:
    try:
        if document.format == 1:
            document = _from_format_1(document)
        rules = document.rules
        require(type(rules) is int and 1 <= rules <= RULES, "it names no known rules")
        settings, arrays = document.config, dict(document.arrays)
        if _INITIAL in arrays and isinstance(settings, dict):
            settings = settings | {
                "initial_theta": take(arrays, _INITIAL, np.float64, [None]).tolist()
            }
            del arrays[_INITIAL]
        return Session(resolve_config(settings, limits), limits, arrays, rules)
    except InvalidRequest as error:
        raise InvalidSnapshot(f"The saved settings are not valid. {error.detail}") from None


def _from_format_1(document: Document) -> Document:
    """Such a session goes on under the first release's rules. Batches have not changed."""
    arrays = document.arrays
    if learner := unnest("learner", arrays):
        arrays = arrays | nest("learner", from_format_1(learner))
    return Document(document.kind, arrays, upgrade_config(document.config), rules=1)


def _document(kind: str, arrays: State, config: Config, rules: int) -> Document:
    settings = config.model_copy(update={"initial_theta": None}).model_dump(mode="json")
    if config.initial_theta is not None:  # It may be too long for the file's header.
        arrays = arrays | {_INITIAL: np.array(config.initial_theta, np.float64)}
    return Document(kind, arrays, settings, rules)


def write_snapshot(session: Session, keys: PackedKeys) -> bytes:
    hashes = np.frombuffer(keys.data, np.uint8)
    arrays = session.state() | {"keys": hashes.reshape(-1, 2, HASH_BYTES)}
    return encode(_document(SNAPSHOT, arrays, session.config, session.rules))


def read_snapshot(data: bytes, limits: Limits) -> Contents:
    """Check an untrusted file by loading it, and save what was loaded."""
    document = decode(data)
    require(document.kind == SNAPSHOT, "it is not a snapshot")
    hashes = take(document.arrays, "keys", np.uint8, [None, 2, HASH_BYTES])
    hashes = hashes[-limits.max_idempotency_keys :]
    halves = np.ascontiguousarray(hashes[:, 0]).view(np.int64)
    repeats = ~np.diff(halves[np.lexsort(halves.T)], axis=0).any(axis=1)
    require(not repeats.any(), "it lists an idempotency key twice")
    session = read_session(document, limits)
    config = session.config.model_dump_json()
    return Contents(
        config, write_checkpoint(session), session.transitions, PackedKeys(hashes.tobytes())
    )


def write_bookmarks(values: dict[str, str]) -> bytes:
    return encode(Document(BOOKMARKS, bookmarks.pack(values)))


def write_batch(batch: Columns | Events) -> Encoded:
    arrays: State = {}
    for name, column in batch.by_name().items():
        if name not in ROLES:
            arrays |= _pack_policy(name, column)
        elif ROLES[name].type == "observation":
            arrays |= pack_observations(name, column)
        else:
            arrays[name] = column.view(np.uint8) if ROLES[name].type == "flag" else column
    if "next_obs" in arrays and len(batch) > 1:
        arrays |= _without_repeats(arrays["obs"], arrays["next_obs"])
    return Encoded(Document(EVENTS if isinstance(batch, Events) else BATCH, arrays))


def _pack_policy(name: str, column: Floats) -> State:
    """Probabilities are most often certain, and then a number for each row says it all."""
    if column.ndim == 2 and (action := certain_actions(column)) is not None:
        return {f"{name}.{_CERTAIN}": action}
    return {name: column}


def _unpack_policy(arrays: State, rows: int, policy: Policy, *, events: bool) -> State:
    if policy.ratios:
        return {
            "ratio": take(
                arrays, "ratio", np.float64, [rows], low=0, high=LARGEST_RATIO, allow_nan=events
            )
        }
    if not (count := len(policy.actions)):
        return {}
    take_actions = partial(take, arrays, dtype=np.int64, shape=[rows], high=count - 1)
    columns: State = {"action": take_actions("action", low=NO_ACTION if events else 0)}
    for name in ("action_probs", "next_action_probs") if events else ("next_action_probs",):
        if name in arrays:
            columns[name] = take(arrays, name, np.float64, [rows, count], low=0, high=1)
        else:
            columns[name] = one_hot(take_actions(f"{name}.{_CERTAIN}", low=NO_ACTION), count)
    return columns


def _without_repeats(obs: Floats, next_obs: Floats) -> State:
    """Along a path each `next_obs` is the next row's `obs`, which is half of the batch."""
    follows = np.zeros(len(obs), bool)
    follows[:-1] = (next_obs[:-1].view(np.int64) == obs[1:].view(np.int64)).all(axis=1)
    if 4 * np.count_nonzero(follows) < len(follows):
        return {}
    return {"next_obs": next_obs[~follows], _FOLLOWS: follows.view(np.uint8)}


def _with_repeats(arrays: State, rows: int, size: int) -> State:
    follows = np.not_equal(take(arrays, _FOLLOWS, np.uint8, [rows]), 0)
    next_obs = np.roll(take(arrays, "obs", np.float64, [rows, size]), -1, axis=0)
    next_obs[~follows] = take(arrays, "next_obs", np.float64, [rows - int(follows.sum()), size])
    return arrays | {"next_obs": next_obs}


def read_batch(document: Document, shape: Shape, policy: Policy = AS_LOGGED) -> Columns | Events:
    arrays, kind = document.arrays, Events if document.kind == EVENTS else Columns
    reward = take(arrays, "reward", np.float64, [None])
    if _FOLLOWS in arrays:
        arrays = _with_repeats(arrays, len(reward), shape.size)
    columns: dict[str, Any] = {"reward": reward}
    columns |= _unpack_policy(arrays, len(reward), policy, events=kind is Events)
    for field in fields(kind):
        is_there = field.name in arrays or field.default is MISSING
        if is_there and field.name in ROLES and field.name not in columns:
            columns[field.name] = _unpack(arrays, field.name, len(reward), shape)
    return kind(**columns)


def _unpack(arrays: State, name: str, rows: int, shape: Shape) -> Observations | Flags | Ints:
    role = ROLES[name]
    if role.type == "observation":
        return take_observations(arrays, name, rows, shape)
    if role.type == "flag":
        return np.not_equal(take(arrays, name, np.uint8, [rows]), 0)
    if role.type == "id":
        return take(arrays, name, np.int64, [rows])
    low, high = role.bounds
    return take(arrays, name, np.float64, [rows], low=low, high=high, allow_nan=name in BLANKS)
