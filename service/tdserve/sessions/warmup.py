"""Everything that is slow only the first time, done before the first request."""

from functools import cache

from tdserve import learning
from tdserve.arrays import Shape
from tdserve.episodes import EpisodeRules, OpenEpisodes
from tdserve.formats import read_events, read_transitions
from tdserve.formats.registry import CSV
from tdserve.formats.table import SLICE_BYTES
from tdserve.limits import Limits

_EVENTS = b"episode,env_id,time,obs,reward\na,1,2000-01-01,s,0\na,1,2000-01-02,s,0"
_COLUMNS = b'{"obs": [0], "reward": [0], "next_obs": [0]}'.ljust(SLICE_BYTES)


@cache  # The launcher, the worker and the app all ask, and may be one process.
def warm_up() -> None:
    """Compile every kernel, or load it from the cache, and let pyarrow load what it defers."""
    learning.warm_up()
    read_transitions(_COLUMNS, None, Shape("vector", 1), Limits())
    episodes = OpenEpisodes(EpisodeRules(0.5, period=1, timeout=1e6))
    episodes.pair(read_events(_EVENTS, CSV, Shape("label"), Limits()))
    OpenEpisodes(episodes.rules).load(episodes.state(), Shape("label"))
