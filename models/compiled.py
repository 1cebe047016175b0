"""How every numba kernel is compiled, and where it is kept.

`fastmath` would save a quarter of the time, but its last digits depend on the order in which
kernels were compiled, so that two installations would fit different models from one seed.
"""

import contextlib
from collections.abc import Callable
from typing import Any, TypeVar, cast

from numba import njit
from numba.extending import register_jitable

Function = TypeVar("Function", bound=Callable[..., Any])

# Rewriting fuses expressions of whole arrays, which kernels do not have.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True, "no_rewrites": True}


def kernel(function: Function, allocates: bool = True) -> Function:
    """Compile a function that Python calls. It releases the GIL, and is cached on disk.

    numba tries `NUMBA_CACHE_DIR`, the source's folder and the user's cache folder. Where it can
    write to none, each process compiles for itself: the cache is code, so a shared temporary
    folder would let another user plant their own.
    """
    options: dict[str, Any] = {"nogil": True, "_nrt": allocates, **_OPTIONS}
    compiled = njit(**options)(function)
    if compiled is not function:  # NUMBA_DISABLE_JIT leaves it as it is.
        with contextlib.suppress(RuntimeError):
            compiled.enable_caching()
    return cast(Function, compiled)


def inner(function: Function, allocates: bool = True) -> Function:
    """Compile a function into the kernels that call it. From Python it runs as plain Python.

    That spares the code that converts its arguments, which can take longer to compile than it.
    """
    return cast(Function, register_jitable(_nrt=allocates, **_OPTIONS)(function))


def lean_kernel(function: Function) -> Function:
    """A `kernel` that makes no array. It counts no references, and so compiles a third sooner."""
    return kernel(function, allocates=False)


def lean_inner(function: Function) -> Function:
    """The same for `inner`."""
    return inner(function, allocates=False)
