"""One run at a time for each site of a store, on any disk or object store.

A run writes a claim of its own and then looks for others, so two that race see each other. A claim
that its run left behind tells the next run to clear up after it.
"""

import json
import logging
import os
import random
import socket
import threading
import time
import uuid
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

import psutil

from ..errors import StorageError, StoreError
from ..storage import Folder
from .layout import PRIVATE

LEASE_SECONDS = 60.0
_CLOCK_ERROR_SECONDS = 600.0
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


def _claims(store: Folder, site: str) -> Folder:
    return store / f"{PRIVATE}/locks/{site}"


def _read_claim(folder: Folder, run: str) -> dict[str, Any] | None:
    data = folder.read(run)
    try:
        return None if data is None else dict(json.loads(data))
    except ValueError:
        return {"abandoned": True}


def require_claim(store: Folder, site: str, run: str) -> None:
    """Called before writing, so that a run which was given up for dead cannot harm its successor."""
    claim = _read_claim(_claims(store, site), run)
    if claim is None or claim["abandoned"]:
        raise StoreError(f"{store}: this run no longer holds the lock on {site}")


def _is_alive(folder: Folder, run: str, claim: dict[str, Any]) -> bool:
    if claim["abandoned"]:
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
    # Clocks differ between machines, so watch for a renewal instead of trusting the claim's age.
    log.warning("a run on %s has locked %s; waiting up to %.0f s to see if it lives", claim["host"], folder, _lease())
    deadline = time.monotonic() + _lease()
    while time.monotonic() < deadline:
        time.sleep(_lease() / 60)
        now = _read_claim(folder, run)
        if now != claim:
            return bool(now and not now["abandoned"])
    return False


class Locks:
    """The claims of one run, renewed in the background."""

    def __init__(self, store: Folder) -> None:
        self.store = store
        self.run = uuid.uuid4().hex
        self.held: set[str] = set()
        self._mutex = threading.Lock()
        self._stop = threading.Event()
        _ALIVE_HERE.add(self.run)
        threading.Thread(target=self._keep_renewing, daemon=True).start()

    def _write(self, site: str, abandoned: bool = False) -> None:
        claim = {
            "host": socket.gethostname(), "machine": machine_id(), "pid": os.getpid(),
            "started": psutil.Process().create_time(), "renewed": time.time(), "abandoned": abandoned,
        }  # fmt: skip
        _claims(self.store, site).write({self.run: json.dumps(claim).encode()})

    def acquire(self, site: str) -> bool:
        """Lock the site. True if the run before did not end in good order."""
        folder = _claims(self.store, site)
        for _ in range(3):
            self._write(site)
            runs = [run for run in folder.names() if run != self.run and not run.startswith(".")]
            others = {run: claim for run in runs if (claim := _read_claim(folder, run))}
            rival = next((claim for run, claim in others.items() if _is_alive(folder, run, claim)), None)
            if rival is None:
                folder.delete(others)
                with self._mutex:
                    self.held.add(site)
                return bool(others)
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
                        require_claim(self.store, site, self.run)
                        self._write(site)

    def release(self, untidy: Iterable[str]) -> None:
        """Let go of all sites. The claims on `untidy` ones stay, marked as abandoned."""
        self._stop.set()
        _ALIVE_HERE.discard(self.run)
        left = set(untidy)
        with self._mutex, suppress(StorageError):
            for site in self.held:
                if site in left:
                    self._write(site, abandoned=True)
                else:
                    _claims(self.store, site).delete([self.run])
            self.held = set()
