"""Preloaded into workers: while the file NAME.hold that $HELD_BACK names is there, the input NAME waits."""

import os
import time
from pathlib import Path

from dpqc_dask.run.tasks import QcJob


def dask_setup(worker):
    process, hold = QcJob.process, Path(os.environ["HELD_BACK"])

    def process_when_let_go(self, item, fetched):
        while hold.exists() and item.source.file_name == hold.stem:
            time.sleep(0.05)
        return process(self, item, fetched)

    QcJob.process = process_when_let_go
