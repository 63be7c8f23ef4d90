"""A client for tdserve."""
