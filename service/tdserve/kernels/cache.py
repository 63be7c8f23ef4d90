"""Numba's cache on disk, made safe to lose: whatever goes wrong, the kernel is compiled again.

Numba does not flush what it writes, so a power cut can leave a file empty, short or with a hole of
zeros. It would then fail at every start, or run damaged machine code.
"""

import logging
import pickle
import zlib
from contextlib import suppress
from typing import Any

from numba.core import caching, serialize

log = logging.getLogger(__name__)


class _Checked(caching.CompileResultCacheImpl):  # type: ignore[misc]
    def reduce(self, compiled: Any) -> tuple[int, bytes]:
        data = serialize.dumps(super().reduce(compiled))
        return zlib.crc32(data), data

    def rebuild(self, context: Any, saved: tuple[int, bytes]) -> Any:
        checksum, data = saved
        if zlib.crc32(data) != checksum:
            raise ValueError("the checksum does not match")
        return super().rebuild(context, pickle.loads(data))


class KernelCache(caching.FunctionCache):  # type: ignore[misc]
    _impl_class = _Checked

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except Exception as error:  # Unpickling damaged bytes can raise anything.
            log.warning("A kernel in %s is damaged (%r). Compiling it.", self.cache_path, error)
            return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(OSError):  # The disk is full, or the folder is another user's.
            try:
                super().save_overload(signature, compiled)
            except OSError:
                raise
            except Exception:  # The index is what was damaged.
                self.flush()
                super().save_overload(signature, compiled)
