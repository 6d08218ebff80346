"""Starting a local worker, and starting it again, without a lasting change to the user's process."""

import os
import sys
import threading
from collections.abc import Iterable
from contextlib import ExitStack
from typing import Any

from distributed import LocalCluster, Nanny
from distributed.deploy.cluster import Cluster

_MUTEX = threading.Lock()
_starting: set[Nanny] = set()  # starts overlap, so the first makes the changes and the last undoes them
_changes = ExitStack()


class PatientCluster(LocalCluster):
    """Dask's gives a worker up for good if it is away 15 s after a death, as it can be after a second one.

    Its setting for that time is read at each death, so it cannot be set for one cluster alone.
    """

    def _update_worker_status(self, *arguments: Any) -> None:
        Cluster._update_worker_status(self, *arguments)


class TidyNanny(Nanny):
    async def instantiate(self) -> Any:
        with _MUTEX:
            if not _starting:
                # dask sets these for the worker to inherit.
                _restore_later(os.environ, [*self.pre_spawn_env, "__DASK_PARENT_PID", "DASK_PARENT"])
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
