"""One run at a time for each site of a store, on any disk or object store.

A run writes a claim of its own and then looks for others, so two that race see each other. A claim
that its run left behind tells the next run to clear up after it.
"""

import json
import logging
import os
import random
import shutil
import socket
import threading
import time
import uuid
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

import psutil

from ..files.storage import Folder, attempt
from ..model.errors import StorageError, StoreError
from .fence import Fence, claims, drafts, read_claim
from .undo import undo_folder

LEASE_SECONDS = 60.0
_CLOCK_ERROR_SECONDS = 600.0
_REMOVAL_TRIES = 20
_ALIVE_HERE: set[str] = set()
log = logging.getLogger(__name__)


def _lease() -> float:
    return float(os.environ.get("DPQC_LEASE_SECONDS", LEASE_SECONDS))


def machine_id() -> str:
    """Equal where process numbers mean the same processes."""
    parts = [socket.gethostname()]
    with suppress(OSError):
        parts += [Path("/proc/sys/kernel/random/boot_id").read_text().strip(), os.readlink("/proc/self/ns/pid")]
    return " ".join(parts)


def _is_alive(folder: Folder, run: str, claim: dict[str, Any], wait: bool = True) -> bool:
    if claim.get("abandoned", True) or not {"machine", "pid", "started", "renewed", "host"} <= claim.keys():
        return False
    if claim["machine"] == machine_id():
        if claim["pid"] == os.getpid():
            return run in _ALIVE_HERE
        try:
            process = psutil.Process(claim["pid"])
            return bool(abs(process.create_time() - claim["started"]) < 5 and process.status() != psutil.STATUS_ZOMBIE)
        except psutil.NoSuchProcess:
            return False
    if time.time() - claim["renewed"] > _CLOCK_ERROR_SECONDS:
        return False
    if not wait:
        return True
    # Clocks differ between machines, so watch for a renewal instead of trusting the claim's age.
    log.warning(
        "a run on %s has locked %s; waiting up to %.0f s to see if that run is still going",
        claim["host"],
        folder,
        _lease(),
    )
    deadline = time.monotonic() + _lease()
    while time.monotonic() < deadline:
        time.sleep(_lease() / 60)
        now = read_claim(folder, run)
        if now != claim:
            return bool(now and not now["abandoned"])
    return False


def is_left_mid_replacement(store: Folder, site: str) -> bool:
    """Whether a run has died there with volumes hidden. One on another machine may yet be alive."""
    if not (store / undo_folder(site)).names():
        return False
    folder = claims(store, site)
    found = {run: claim for run in folder.names() if (claim := read_claim(folder, run))}
    return not any(_is_alive(folder, run, claim, wait=False) for run, claim in found.items())


class Locks:
    """The claims of one run, renewed in the background."""

    def __init__(self, store: Folder) -> None:
        self.store = store
        self.run = uuid.uuid4().hex
        self.held: set[str] = set()
        self.untidy: set[str] = set()  # sites that a run before left in disorder, until they are cleared up
        self._mutex = threading.Lock()
        self._stop = threading.Event()
        _ALIVE_HERE.add(self.run)
        threading.Thread(target=self._keep_renewing, daemon=True).start()

    def _claim(self, abandoned: bool = False) -> bytes:
        claim = {
            "host": socket.gethostname(), "machine": machine_id(), "pid": os.getpid(),
            "started": psutil.Process().create_time(), "renewed": time.time(), "abandoned": abandoned,
        }  # fmt: skip
        return json.dumps(claim).encode()

    def _renew(self, site: str, abandoned: bool = False) -> None:
        key = f"{claims(self.store, site).url}/{self.run}".removeprefix(f"{self.store.url}/")
        Fence(self.store, site, self.run).write({key: self._claim(abandoned)})

    def _fence_off(self, site: str) -> None:
        """Take away the folders that runs change a site through."""
        folder = drafts(self.store, site)
        for name in () if self.store.remote else folder.names():
            with suppress(FileNotFoundError):
                # Renamed first, since the run may still be adding drafts.
                os.rename(f"{folder.url}/{name}", gone := f"{folder.url}/{uuid.uuid4().hex}")
                # An NFS client can go on using a folder that was renamed, so only its removal fences that client off.
                for _ in range(_REMOVAL_TRIES):
                    shutil.rmtree(gone, ignore_errors=True)
                    if not os.path.lexists(gone):
                        break
                else:
                    log.warning("%s cannot be removed; on NFS, make sure that the run before has ended", gone)

    def check(self) -> None:
        """Before a write that belongs to no one site."""
        with self._mutex:
            self.store.each(lambda site: Fence(self.store, site, self.run).check(), list(self.held))

    def acquire(self, site: str) -> None:
        if site in self.held:
            return
        folder = claims(self.store, site)
        for _ in range(3):
            folder.write({self.run: self._claim()}, durable=True)
            runs = [run for run in folder.names() if run != self.run and not run.startswith(".")]
            others = {run: claim for run in runs if (claim := read_claim(folder, run))}
            rival = next((claim for run, claim in others.items() if _is_alive(folder, run, claim)), None)
            if rival is None:
                self._fence_off(site)
                if not self.store.remote:
                    own = f"{drafts(self.store, site).url}/{self.run}"
                    attempt(own, lambda: os.makedirs(own))  # noqa: B023
                folder.delete(others)
                with self._mutex:
                    self.held.add(site)
                    self.untidy.update([site] if others else [])
                return
            folder.delete([self.run])
            if rival["machine"] != machine_id() and time.time() - rival["started"] > _lease():
                break
            time.sleep(random.uniform(0.05, 0.4))  # two that started together must not both give up
        assert rival is not None
        raise StoreError(f"{self.store}: another run (process {rival['pid']} on {rival['host']}) is writing {site}")

    def _keep_renewing(self) -> None:
        while not self._stop.wait(_lease() / 6):
            with self._mutex:
                for site in self.held:
                    with suppress(StorageError, StoreError):
                        self._renew(site)

    def release(self, untidy: Iterable[str]) -> None:
        """Let go of all sites. The claims on `untidy` ones stay, marked as abandoned."""
        self._stop.set()
        _ALIVE_HERE.discard(self.run)
        left = {*untidy, *self.untidy}
        with self._mutex:
            for site in self.held:
                with suppress(StorageError, StoreError):
                    if site in left:
                        self._renew(site, abandoned=True)
                    else:
                        claims(self.store, site).delete([self.run])
                if not self.store.remote:
                    shutil.rmtree(f"{drafts(self.store, site).url}/{self.run}", ignore_errors=True)
            self.held = set()
