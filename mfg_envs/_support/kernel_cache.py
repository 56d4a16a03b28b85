"""Numba's cache of compiled code, made safe against damaged files and against processes that write at once."""

# Numba's cache has no annotations.
# mypy: allow-untyped-calls

from contextlib import suppress
from typing import Any

from numba.core.caching import FunctionCache, IndexDataCacheFile


class _CheckedFile(IndexDataCacheFile):
    """Each entry says what it was compiled for.

    Numba numbers its entries with no lock, so two processes can give one number to different signatures. An
    entry that is crossed, or cannot be read, counts as missing: it is compiled and written again.
    """

    def save(self, key: object, data: object) -> None:
        with suppress(OSError):  # A full disk costs a compilation next time, and no more.
            super().save(key, (self._source_stamp, key, data))

    def load(self, key: object) -> object:
        with suppress(Exception):  # Unpickling damaged bytes can raise anything.
            stamp, stored_key, data = super().load(key)
            if (stamp, stored_key) == (self._source_stamp, key):
                return data
        return None

    def _load_index(self) -> object:
        with suppress(Exception):
            return super()._load_index()
        return {}


def enable_checked_cache(compiled: Any) -> None:
    """What `cache=True` does for a function from `numba.njit`, with checked entries."""
    cache = FunctionCache(compiled.py_func)
    stamp = cache._impl.locator.get_source_stamp()
    cache._cache_file = _CheckedFile(cache.cache_path, cache._impl.filename_base, stamp)
    compiled._cache = cache
