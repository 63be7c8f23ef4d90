"""The command line. Every command but `serve` and `migrate` goes through the client."""
