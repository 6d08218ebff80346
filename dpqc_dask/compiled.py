"""numba's decorators, with a disk cache that many processes can fill at once.

No fastmath, which assumes away NaN, and no parallel target, which would fight dask for the cores.
"""

import uuid
import zlib
from collections.abc import Callable
from contextlib import suppress
from types import FunctionType
from typing import Any

import numba


def _cache_safely(dispatcher: Any) -> bool:
    try:
        dispatcher.enable_caching()
    except RuntimeError:  # no folder is writable, as in some containers
        return False
    # numba numbers its cache files, so two processes can give one file to different signatures or
    # processors. With unique names, a race costs at most a second compilation.
    with suppress(AttributeError):  # a numba that has reworked its cache
        files = (getattr(dispatcher, "_cache", None) or dispatcher.cache)._cache_file
        numbered = files._data_name
        files._data_name = lambda _: numbered(uuid.uuid4().int >> 64)
    return True


def jit(function: Callable[..., Any]) -> Any:
    dispatcher = numba.njit(nogil=True, error_model="numpy")(function)
    _cache_safely(dispatcher)
    return dispatcher


def gufunc(types: str, layout: str) -> Callable[[Callable[..., Any]], Any]:
    """A NumPy ufunc.

    numba caches the kernel and the loop around it apart, and a loop crashes when it meets a kernel that
    another process compiled (https://github.com/numba/numba/issues/10128). So each loop is cached
    under a name that is made from its own kernel's symbol and processor.
    """

    def build(function: Callable[..., Any]) -> Any:
        builder = numba.guvectorize(layout)(function).gufunc_builder
        builder.cache = _cache_safely(builder.nb_func)
        kernel = builder.add(f"void({types})")
        identity = repr((kernel.fndesc.mangled_name, kernel.target_context.codegen().magic_tuple()))
        builder.py_func = FunctionType(function.__code__, function.__globals__)
        builder.py_func.__qualname__ += f"_{zlib.crc32(identity.encode()):08x}"
        return builder.build_ufunc()

    return build
