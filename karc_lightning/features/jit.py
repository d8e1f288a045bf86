"""How Numba compiles and caches the loops."""

from collections.abc import Callable
from typing import Any

import numba


def _compiler(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    options |= {"nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "contract"}, "no_cfunc_wrapper": True}

    def compiled(function: Callable[..., Any]) -> Any:
        try:
            return numba.njit(cache="no_cpython_wrapper" not in options, **options)(function)
        except RuntimeError:  # No folder can be written, so each process compiles for itself.
            return numba.njit(**options)(function)

    return compiled


kernel = _compiler()
# Called by kernels alone. They allocate nothing, and counting references would cost more than their arithmetic.
helper = _compiler(no_cpython_wrapper=True, _nrt=False, forceinline=True)
