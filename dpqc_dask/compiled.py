"""numba's decorators with this package's options.

No fastmath, which assumes away NaN, and no parallel target, which would fight dask for the cores.
"""

from collections.abc import Callable
from typing import Any

import numba


def _cached_if_possible(decorator: Callable[..., Any], function: Callable[..., Any]) -> Any:
    try:
        return decorator(cache=True)(function)
    except RuntimeError:  # no folder is writable, as in some containers
        return decorator(cache=False)(function)


def jit(function: Callable[..., Any]) -> Any:
    return _cached_if_possible(lambda **cache: numba.njit(nogil=True, error_model="numpy", **cache), function)


def gufunc(types: str, layout: str) -> Callable[[Callable[..., Any]], Any]:
    def decorator(**cache: bool) -> Any:
        return numba.guvectorize([f"void({types})"], layout, **cache)

    return lambda function: _cached_if_possible(decorator, function)
