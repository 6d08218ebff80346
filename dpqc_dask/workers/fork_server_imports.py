"""What the fork server of `fork_server.py` loads. Importing it anywhere else would switch off Ctrl-C."""

import gc
import signal
import sys
from importlib import import_module

signal.signal(signal.SIGINT, signal.SIG_IGN)
gc.disable()
# numba and dask load SciPy if they can, for half a second, and we use none of what it gives them.
sys.modules["scipy"] = None  # type: ignore[assignment]
for _module in ("distributed", "dask.array", "..run.tasks"):
    import_module(_module, __package__)
import_module("..run.encoding", __package__).warm_up([import_module("..settings", __package__).Settings()])
del sys.modules["scipy"]
gc.freeze()  # the collector would touch every page, which the workers then could not share
gc.enable()
