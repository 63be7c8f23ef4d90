"""From a file to a session, for `tdserve push` and for uploads. `job` is the way in."""
