"""How hot loops are compiled, and how they share the cores."""

import hashlib
import inspect
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

F = TypeVar("F", bound=Callable[..., object])
T = TypeVar("T")

# Our cache extends Numba's private classes. A release after this one gets Numba's own, until it has been tested.
_LAST_CHECKED_NUMBA = (0, 68)
# Below this many cells, starting threads costs more than they save.
_CELLS_FOR_THREADS = 1_000_000
_CELLS_FOR_UNROLLING, _MAX_UNROLLED = 4096, 8

#: In a kernel, for an index that is read from an array. Numba tests a signed one for being negative at each use.
unsigned = cast(Callable[[object], int], numba.uintp)

_thread_limit: int | None = None


def kernel(function: F, **more: Any) -> F:
    """Compile a loop that allocates nothing and checks no bounds: its caller does both."""
    # Without reference counting (_nrt), helpers that take many arrays are free to call.
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy", "_nrt": False, **more}
    compiled = numba.njit(**options)(function)
    # RuntimeError: no folder is writable. AttributeError: NUMBA_DISABLE_JIT is set.
    with suppress(RuntimeError, AttributeError):
        if numba.version_info.short <= _LAST_CHECKED_NUMBA:
            from mfg_envs._support.kernel_cache import enable_checked_cache

            enable_checked_cache(compiled)
        else:
            compiled = numba.njit(cache=True, **options)(function)
    return cast(F, compiled)


def summing_kernel(function: F) -> F:
    """`kernel`, for a long sum of finite numbers: it may be reordered into vector instructions."""
    return kernel(function, fastmath={"reassoc", "nnan", "nsz"})


def inlined(function: F) -> F:
    """Compile a helper of kernels into each of its callers."""
    return cast(F, numba.njit(inline="always", error_model="numpy")(function))


def kernel_using(helper: Callable[..., object]) -> Callable[[F], F]:
    """`kernel`, for a loop that calls a helper from another file.

    Numba's cache notices changes to the kernel's own file only, so the other file's digest joins its name.
    """
    digest = hashlib.sha256(Path(inspect.getfile(inspect.unwrap(helper))).read_bytes()).hexdigest()[:8]

    def decorate(function: F) -> F:
        function.__qualname__ += f"_{digest}"
        return kernel(function)

    return decorate


def unrolled(width: int, cells: int) -> tuple[int, ...]:
    """A kernel's argument for a short inner loop: `len(hint) or width` is its length.

    A tuple's length is part of its type, so the compiler sees a constant and unrolls the loop. Each length is
    compiled apart, which only pays for games of some size.
    """
    return (0,) * width if width <= _MAX_UNROLLED and cells >= _CELLS_FOR_UNROLLING else ()


def limit_threads(count: int | None) -> int | None:
    """Let this process's kernels use at most `count` threads; None lifts the limit. Returns the previous limit.

    Unlike `numba.set_num_threads`, it does not start Numba's threading layer.
    """
    global _thread_limit
    previous, _thread_limit = _thread_limit, count
    return previous


def thread_count() -> int:
    """Numba's number of threads, within `limit_threads`."""
    # Asking for the number starts Numba's threading layer, after which a forked child that uses `prange` is killed.
    try:
        numba.threading_layer()  # type: ignore[attr-defined]
        count = int(numba.get_num_threads())
    except ValueError:  # The layer has not started, so nobody has called `numba.set_num_threads`.
        count = int(numba.config.NUMBA_NUM_THREADS)  # type: ignore[attr-defined]
    return count if _thread_limit is None else min(count, _thread_limit)


def share_out(work: Callable[[int, int], T], count: int, cells: int) -> list[T]:
    """Call `work(start, stop)` on slices of `range(count)`, on `thread_count` threads if that pays.

    The items must not depend on each other, so that the number of threads changes no result. The threads
    are Python's and end with the call, which keeps forking safe.
    """
    threads = min(count, thread_count()) if cells >= _CELLS_FOR_THREADS else 1
    if threads <= 1:
        return [work(0, count)]
    bounds = [count * index // threads for index in range(threads + 1)]
    with ThreadPoolExecutor(threads - 1) as pool:
        others = pool.map(work, bounds[1:-1], bounds[2:])
        return [work(0, bounds[1]), *others]
