"""What a row continues: events, paired into transitions within their episodes."""

from tdserve.episodes.open import OpenEpisodes
from tdserve.episodes.pairing import Tally
from tdserve.episodes.rules import EpisodeRules
from tdserve.episodes.steps import Steps

__all__ = ["EpisodeRules", "OpenEpisodes", "Steps", "Tally"]
