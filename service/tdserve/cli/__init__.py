"""The command line. All commands but `serve`, `backup` and `migrate` go through the client."""
