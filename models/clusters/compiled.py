"""How this package's kernels are compiled."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

from numba import njit

Function = TypeVar("Function", bound=Callable[..., Any])


def kernel(function: Function) -> Function:
    """Compile without the GIL, cache on disk, and let sums be reordered so that they vectorise."""
    compiler = njit(cache=True, nogil=True, error_model="numpy", fastmath={"contract", "reassoc"})
    return cast(Function, compiler(function))
