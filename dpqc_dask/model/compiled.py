"""numba's decorators, put off until the first call, with a disk cache that many processes can fill at once.

No fastmath, which assumes away NaN, and no parallel target, which would fight dask for the cores.
"""

import logging
import os
import pickle
import threading
import uuid
import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from types import CodeType, FunctionType
from typing import Any

log = logging.getLogger(__name__)
_COMPILING = threading.RLock()


class Deferred:
    """A function that numba gets when it is first needed, so that importing its module stays cheap."""

    def __init__(self, function: Any, build: Callable[[Any], Any]) -> None:
        self.function, self._build = function, build
        self._compiled: Any = None
        self._helper: Any = None
        self.files = {function.__code__.co_filename}

    def __call__(self, *arguments: Any) -> Any:
        return (self._compiled or self.compiled())(*arguments)

    def compiled(self) -> Any:
        with _COMPILING:
            if self._compiled is None:
                self._compiled = self._build(self._twin())
            return self._compiled

    def as_helper(self) -> Any:
        """For other compiled functions. It needs no wrapper for Python, and no version for each constant argument."""
        from numba.extending import register_jitable

        if self._helper is None:
            self._helper = register_jitable(error_model="numpy")(self._twin())
        return self._helper

    def _twin(self) -> FunctionType:
        """The function, with helpers that numba can call."""
        function, names = self.function, global_names(self.function.__code__)
        helpers = {
            name: one for name, one in function.__globals__.items() if name in names and isinstance(one, Deferred)
        }
        twin = FunctionType(
            function.__code__, function.__globals__ | {name: one.as_helper() for name, one in helpers.items()}
        )
        self.files.update(*(one.files for one in helpers.values()))
        # numba's cache notices only changes to a function's own file, so its name carries those of its helpers.
        stamps = [os.stat(file).st_mtime_ns for file in sorted(self.files - {function.__code__.co_filename})]
        twin.__qualname__ += f"_{zlib.crc32(repr(stamps).encode()):08x}" if stamps else ""
        return twin


def global_names(code: CodeType) -> set[str]:
    return set(code.co_names).union(*(global_names(inner) for inner in code.co_consts if isinstance(inner, CodeType)))


def jit(function: Callable[..., Any]) -> Any:
    return Deferred(function, _dispatcher)


def gufunc(function: Callable[..., Any], types: str, layout: str) -> Deferred:
    """A NumPy ufunc."""

    def build(twin: Any) -> Any:
        import numba

        try:
            return _cached_gufunc(twin, types, layout)
        except Exception as error:  # a fault in the function itself shows again below
            log.debug("%s is not cached: %r", twin.__name__, error)
            return numba.guvectorize([f"void({types})"], layout)(twin)

    return Deferred(function, build)


def _dispatcher(function: Any) -> Any:
    import numba

    build = numba.njit(nogil=True, error_model="numpy")
    try:
        _cache_safely(dispatcher := build(function))
    except Exception as error:
        log.debug("%s is not cached: %r", function.__name__, error)
        return build(function)
    return dispatcher


@cache
def _discard_broken(folder: str) -> None:
    """A crash can leave a cache file empty or cut short, on which numba fails for good. Each is a pickle."""
    for path in Path(folder).glob("*.nb[ic]"):
        with suppress(OSError):
            with path.open("rb") as file:
                start = file.read(1)
                file.seek(-len(start), os.SEEK_END)
                whole = (start, file.read(1)) == (pickle.PROTO, pickle.STOP)
            if not whole:
                path.unlink()


def _cache_safely(dispatcher: Any) -> None:
    """Raises if no folder is writable, as in some containers, or if numba has reworked its cache."""
    dispatcher.enable_caching()
    store = getattr(dispatcher, "_cache", None) or dispatcher.cache
    _discard_broken(store.cache_path)
    # numba numbers its cache files, so two processes can give one file to different signatures or
    # processors. With unique names, a race costs at most a second compilation.
    numbered = store._cache_file._data_name
    store._cache_file._data_name = lambda _: numbered(uuid.uuid4().int >> 64)


def _cached_gufunc(function: Callable[..., Any], types: str, layout: str) -> Any:
    """numba caches the kernel and the loop around it apart, and a loop crashes when it meets a kernel that
    another process compiled (https://github.com/numba/numba/issues/10128). So each loop is cached
    under a name that is made from its own kernel's symbol and processor.
    """
    import numba

    builder = numba.guvectorize(layout)(function).gufunc_builder
    _cache_safely(builder.nb_func)
    builder.cache = True
    kernel = builder.add(f"void({types})")
    identity = repr((kernel.fndesc.mangled_name, kernel.target_context.codegen().magic_tuple()))
    builder.py_func = FunctionType(function.__code__, function.__globals__)
    builder.py_func.__qualname__ = f"{function.__qualname__}_{zlib.crc32(identity.encode()):08x}"
    return builder.build_ufunc()
