"""Watching a session, and saying how far to trust it."""
