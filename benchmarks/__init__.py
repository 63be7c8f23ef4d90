"""Measurements of speed, memory and accuracy. Run one with `python -m benchmarks.NAME`."""

from pathlib import Path

DATA = Path(__file__).parents[2] / "shared" / "data"
"""The public data sets."""
