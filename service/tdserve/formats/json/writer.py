"""A JSON object whose long lists are written a run at a time, so that other threads get a turn."""

from collections.abc import Iterator

from pydantic_core import to_json


def write_json(**members: object) -> Iterator[bytes]:
    """A member that is an iterator of lists stands for them all, joined. NaN becomes null."""
    for place, (name, value) in enumerate(members.items()):
        yield b'%s"%s":' % (b"," if place else b"{", name.encode())
        if isinstance(value, Iterator):
            yield b"["
            for count, run in enumerate(value):
                yield b"," * bool(count) + _encoded(run)[1:-1]
            yield b"]"
        else:
            yield _encoded(value)
    yield b"}"


def _encoded(value: object) -> bytes:
    return to_json(value, inf_nan_mode="null")
