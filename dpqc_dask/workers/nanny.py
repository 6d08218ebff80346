"""Starting a local worker without a lasting change to the user's process."""

import os
import sys
import threading
from collections.abc import Iterable
from contextlib import ExitStack
from typing import Any

from distributed import Nanny

_MUTEX = threading.Lock()
_starting: set[Nanny] = set()  # starts overlap, so the first makes the changes and the last undoes them
_changes = ExitStack()


class TidyNanny(Nanny):
    async def instantiate(self) -> Any:
        with _MUTEX:
            if not _starting:
                # dask sets these for the worker to inherit.
                _restore_later(os.environ, [*self.pre_spawn_env, "__DASK_PARENT_PID"])
                # The worker would run the user's script again, unless the script guards its top level.
                _restore_later(main := vars(sys.modules["__main__"]), ("__spec__", "__file__"))
                main["__spec__"] = None
                main.pop("__file__", None)
            _starting.add(self)
        try:
            return await super().instantiate()
        finally:
            with _MUTEX:
                _starting.discard(self)
                if not _starting:
                    _changes.close()


def _restore_later(mapping: Any, keys: Iterable[str]) -> None:
    for key in keys:
        if key in mapping:
            _changes.callback(mapping.update, {key: mapping[key]})
        else:
            _changes.callback(mapping.pop, key, None)
