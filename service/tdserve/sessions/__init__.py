"""A named estimator: its settings, its ingestion, its answers and its snapshots."""
