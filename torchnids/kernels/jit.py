"""How every Numba kernel is compiled. Defining a kernel loads Numba, so callers do that at first use."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from torchnids.kernels import available

# Each way of calling a function that Numba prepares is one more copy of it to compile.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True}


def compiled(function: Callable[..., Any]) -> Any:
    """Compile on first use and keep the result on disk. Where nothing can be compiled, it stays Python."""
    if not available():
        return function
    from numba import njit

    from torchnids.kernels.cache import KernelCache

    kernel: Any = njit(function, **_OPTIONS, nogil=True)
    kernel._cache = KernelCache(function)  # The slot that `cache=True` fills with Numba's own.
    return kernel


def inlined(function: Callable[..., Any]) -> Any:
    """A part of a kernel, compiled into each that calls it. It cannot allocate, nor be called by Python."""
    from numba import njit

    options: dict[str, Any] = {"forceinline": True, "_nrt": False, "no_cpython_wrapper": True}
    return njit(function, **_OPTIONS, **options)
