"""How this package's kernels are compiled."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

from numba import njit

Function = TypeVar("Function", bound=Callable[..., Any])


def kernel(function: Function) -> Function:
    """Compile without the GIL, and cache on disk.

    `fastmath` would save a quarter of the time, but its last digits depend on the order in which
    kernels were compiled, so that two installations would fit different models from one seed.
    """
    compiler = njit(cache=True, nogil=True, error_model="numpy")
    return cast(Function, compiler(function))
