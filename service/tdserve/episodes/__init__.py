"""What a row continues: the rows of a log, paired into transitions within their episodes."""

from tdserve.episodes.pairing import Pairing, Steps

__all__ = ["Pairing", "Steps"]
