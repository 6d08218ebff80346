"""What the server is busy with, so that the page can say why it is waiting."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_COMPILING = "Preparing the QC routines. The first time, they are compiled, which can take a minute"


class Activity:
    def __init__(self) -> None:
        self._tasks: list[str] = []
        self._compiling: list[None] = []  # a list, since threads can change it without a lock

    @property
    def text(self) -> str:
        return _COMPILING if self._compiling else "".join(self._tasks[-1:])

    @contextmanager
    def doing(self, task: str) -> Iterator[None]:
        self._tasks.append(task)
        try:
            yield
        finally:
            self._tasks.remove(task)

    def watch_compiler(self) -> None:
        """Only for our own process, since the listener stays registered with numba."""
        with self.doing("Loading the QC routines"):
            from numba.core import event

        compiling = self._compiling

        class Listener(event.Listener):
            def on_start(self, _: Any) -> None:
                compiling.append(None)

            def on_end(self, _: Any) -> None:
                del compiling[-1:]

        event.register("numba:compiler_lock", Listener())
