"""A cache for results that a request and the reading ahead may want at the same time."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from concurrent.futures import Future
from typing import Generic, TypeVar

T = TypeVar("T")


class SharedCache(Generic[T]):
    """Keeps the latest results. A thread that asks for one under way waits for it, and does not repeat the work."""

    def __init__(self, size: int) -> None:
        self._size, self._lock = size, threading.Lock()
        self._results: OrderedDict[Hashable, Future[T]] = OrderedDict()

    def ready(self, key: Hashable) -> T | None:
        with self._lock:
            if (result := self._results.get(key)) is None or not result.done():
                return None
            self._results.move_to_end(key)
            return result.result()

    def get(self, key: Hashable, compute: Callable[[], T]) -> T:
        with self._lock:
            is_new = key not in self._results
            result = self._results.setdefault(key, Future())
            self._results.move_to_end(key)
            while len(self._results) > self._size:
                self._results.popitem(last=False)
        if is_new:
            try:
                result.set_result(compute())
            except BaseException as error:
                with self._lock:  # so that the next call tries again
                    self._results.pop(key, None)
                result.set_exception(error)
        return result.result()
