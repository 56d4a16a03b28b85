"""How hot loops are compiled and run: on several cores, with NumPy's random numbers, and so that Ctrl-C stops them."""

import ctypes
import hashlib
import inspect
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from pathlib import Path
from typing import Any, NamedTuple, TypeVar, cast

import numba
import numpy as np
from numba import types
from numba.extending import intrinsic
from numpy.typing import NDArray

F = TypeVar("F", bound=Callable[..., object])
T = TypeVar("T")

# Below this many cells, starting threads costs more than they save.
_CELLS_FOR_THREADS = 1_000_000
_CELLS_FOR_UNROLLING, _MAX_UNROLLED = 4096, 8

#: A loop of fewer steps ends within a fraction of a second, and is not worth a thread.
LONG_LOOP = 5_000_000
#: In a kernel, for an index that is read from an array. Numba tests a signed one for being negative at each use.
unsigned = cast(Callable[[object], int], numba.uintp)

_thread_limit: int | None = None


def _digest(file: str) -> str:
    return hashlib.sha256(Path(file).read_bytes()).hexdigest()[:8]


# Numba's cache notices changes to a kernel's own file only, and the options are in this one.
_OPTIONS_DIGEST = _digest(__file__)


def kernel(function: F, **more: Any) -> F:
    """Compile a loop that allocates nothing and checks no bounds: its caller does both."""
    function.__qualname__ += f"_{_OPTIONS_DIGEST}"
    # Without reference counting (_nrt), helpers that take many arrays are free to call.
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy", "_nrt": False, **more}
    try:
        return cast(F, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # No folder is writable.
        return cast(F, numba.njit(**options)(function))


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
    digest = _digest(inspect.getfile(inspect.unwrap(helper)))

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


class Stream(NamedTuple):
    """The addresses through which a kernel draws from a generator, which must outlive the kernel's call.

    Kernels count no references, so Numba would never release a `Generator` that was passed to one.
    """

    next_double: int
    state: int


def stream_of(rng: np.random.Generator) -> Stream:
    interface = rng.bit_generator.ctypes
    return Stream(ctypes.cast(interface.next_double, ctypes.c_void_p).value or 0, interface.state_address)


def _uniform(typing_context: Any, stream: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        function, state = (builder.extract_value(arguments[0], index) for index in range(2))
        pointer = types.ExternalFunctionPointer(types.float64(types.voidptr), get_pointer=int)
        function = builder.inttoptr(function, context.get_function_pointer_type(pointer))
        return builder.call(function, [builder.inttoptr(state, context.get_value_type(types.voidptr))])

    return types.float64(stream), generate


#: In a kernel, `uniform(stream_of(rng))` is `rng.random()`.
uniform = cast(Callable[[Stream], float], intrinsic(_uniform))


def run_interruptibly(jobs: Sequence[Callable[[], T]], stop: NDArray[np.bool_]) -> list[T]:
    """Run each job on a thread of its own, and return their results. Their kernels must end once `stop[0]` is set.

    Python handles Ctrl-C only on the main thread and never inside a kernel, so that thread only waits.
    """
    with ThreadPoolExecutor(len(jobs)) as pool:
        try:
            futures = [pool.submit(job) for job in jobs]
            while wait(futures, timeout=0.1).not_done:
                pass
        finally:
            stop[0] = True
    return [future.result() for future in futures]
