"""Preloaded into workers: files with certain names crash them, or hang them while holding the GIL."""

import ctypes
import os
import signal

from dpqc_dask.read.source import Source


def dask_setup(worker):
    read = Source.read

    def poisoned(self, *span):
        if "crash" in self.file_name:
            os.kill(os.getpid(), signal.SIGKILL)
        if "hang" in self.file_name:
            ctypes.PyDLL(None).sleep(600)
        return read(self, *span)

    Source.read = poisoned
