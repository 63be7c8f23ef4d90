"""Each speed target beside its baseline, interleaved in one run: `make bench`."""
