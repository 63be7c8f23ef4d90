"""Text that is still being written."""

from copy import copy as copy_of

from tdserve.formats.files import DataFile

_LONGEST_LINE = 2**26


def hold_still(file: DataFile) -> DataFile:
    """Fix a text file at its present length, and give it without a last line that has no end."""
    encoding, head = file.encoding(), file.head()
    opening = head.decode(encoding, errors="ignore").lstrip("\ufeff \t\r\n")
    if "\0" in opening:
        return file
    copy = file.stream = file.copy(file.blocks())
    start = copy.seek(max(copy.tell() - _LONGEST_LINE, 0))
    tail = copy.read()
    ends = [mark.encode(encoding) for mark in "\r\n"]
    whole = max(tail.rfind(end) + len(end) if end in tail else 0 for end in ends)
    rest = tail[whole:].decode(encoding, errors="replace").strip()
    is_closed = rest.endswith(("}", "]")) and rest.count("{") <= rest.count("}")
    if not (whole and rest) or (opening.startswith(("{", "[")) and is_closed):
        return file
    shorter = copy_of(file)
    shorter.stream = file.copy(file.blocks())
    shorter.stream.truncate(start + whole)
    return shorter
