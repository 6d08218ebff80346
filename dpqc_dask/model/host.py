"""Borrowing the warning filters and the environment of a user's process, and giving them back."""

import os
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib import import_module
from typing import Any

_IGNORE_ALL = ("ignore", None, Warning, None, 0)
_pyart_filter: list[object] = []  # filled once Py-ART is loaded
_BORROWING = threading.RLock()


class _OneThread:
    """Stands in for the message pattern of a warning filter."""

    def __init__(self) -> None:
        self.thread: int | None = threading.get_ident()

    def match(self, message: str) -> bool:
        return self.thread == threading.get_ident()


@contextmanager
def thread_warnings(action: str, place: int = 0) -> Iterator[None]:
    """A filter for this thread alone. `catch_warnings` would silence all threads, and for good if two overlap."""
    filters: Any = warnings.filters
    filters.insert(place, entry := (action, pattern := _OneThread(), Warning, None, 0))
    try:
        yield
    finally:
        pattern.thread = None  # another thread may have copied the list
        with suppress(ValueError):
            filters.remove(entry)


@contextmanager
def environment_default(name: str, value: str) -> Iterator[None]:
    """Set an environment variable for a while, for a library that reads it once as it starts."""
    with _BORROWING:
        unset = name not in os.environ
        os.environ.setdefault(name, value)
        try:
            yield
        finally:
            if unset:
                os.environ.pop(name, None)


def import_pyart() -> Any:
    """Import Py-ART without its banner, and without the filter that it installs to hide all warnings."""
    with _BORROWING:
        if "pyart" not in sys.modules:
            filters: Any = warnings.filters
            before = list(filters)
            try:
                with environment_default("PYART_QUIET", "1"), thread_warnings("ignore"):
                    import_module("pyart")
            finally:
                filters[:], _pyart_filter[:] = before, [None]
    return import_module("pyart")


def is_pyart_filter(entry: object) -> bool:
    """Whether this is the filter that hides all warnings since the user imported Py-ART."""
    if not _pyart_filter and "pyart.graph.max_cappi" in sys.modules:
        # Any such filter that is added later is the user's own.
        _pyart_filter.append(None if sys.warnoptions else next((f for f in warnings.filters if f == _IGNORE_ALL), None))
    return any(entry is known for known in _pyart_filter)
