"""A push of a file that came over HTTP.

It runs in a process of its own, since a small file can make a reader hold the GIL, crash or take
all memory. That process is a client like any other, with the caller's key.
"""
