"""Every change that a run makes to a site, refused once the run has lost its lock.

On a disk, each change is a rename through a folder of the run's own, which its successor takes away. On S3,
the claim is looked at before each group of changes, and each write holds only if its object is as it was then.
"""

import errno
import json
import os
import uuid
from collections.abc import Callable, Collection, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from ..files import disk
from ..files.storage import Folder, attempt, status_of
from ..model.errors import ConflictError, StoreError
from .layout import PRIVATE

_TRIES = 5


def claims(store: Folder, site: str) -> Folder:
    return store / f"{PRIVATE}/locks/{site}"


def drafts(store: Folder, site: str) -> Folder:
    return store / f"{PRIVATE}/drafts/{site}"


def read_claim(folder: Folder, run: str) -> dict[str, Any] | None:
    data = folder.read(run)
    try:
        return None if data is None else dict(json.loads(data))
    except (ValueError, TypeError):
        return {"abandoned": True}


@dataclass(frozen=True)
class Fence:
    """Keys count from the store's root. All changes are durable on return."""

    store: Folder
    site: str
    run: str
    _tags: dict[str, str | None] = field(default_factory=dict)  # that its own writes have left

    def check(self) -> None:
        claim = read_claim(claims(self.store, self.site), self.run)
        if claim is None or claim["abandoned"]:
            raise StoreError(f"{self.store}: this run no longer holds the lock on {self.site}")

    @property
    def _own_folder(self) -> str:
        return f"{drafts(self.store, self.site).url}/{self.run}"

    def _on_disk(self, change: Callable[[], None]) -> None:
        self.check()
        try:
            attempt(f"{self.store.url}/{self.site}", change)
        except FileNotFoundError:
            raise StoreError(f"{self.store}: this run no longer holds the lock on {self.site}") from None

    def write(self, objects: Mapping[str, bytes], *, new: bool = False) -> None:
        """`new` says that the objects are not expected to exist, which spares a request for each."""
        if not objects:
            return
        if not self.store.remote:
            self._on_disk(lambda: self._write_files({f"{self.store.url}/{key}": objects[key] for key in objects}))
            return
        waiting = list(objects)
        for round_ in range(_TRIES):
            unknown = [key for key in waiting if round_ or not (new or key in self._tags)]
            self._tags.update(zip(unknown, self.store.each(self.store.tag, unknown), strict=True))
            self.check()  # after the tags, so that a successor's earlier writes show here and its later ones in them
            done = self.store.each(lambda key: self._put(key, objects[key]), waiting)
            if not (waiting := [key for key, written in zip(waiting, done, strict=True) if not written]):
                return
        raise StoreError(f"{self.store}/{waiting[0]} keeps being changed by another program")

    def _write_files(self, files: dict[str, bytes]) -> None:
        try:
            disk.write_files(files.items(), durable=True, drafts=self._own_folder)
        except OSError as error:
            if error.errno != errno.EXDEV:
                raise
            disk.write_files(files.items(), durable=True)  # the site is linked to another disk

    def _put(self, key: str, data: bytes) -> bool:
        try:
            self._tags[key] = self.store.write_if(key, data, self._tags.get(key))
        except ConflictError:
            return False
        return True

    def delete(self, keys: Iterable[str]) -> None:
        self.move(dict.fromkeys(keys))

    def move(self, targets: Mapping[str, str | None], rewritten: Collection[str] = ()) -> None:
        """To another key, or with None away. An object that is not there is passed over.

        The keys that are `rewritten` next may keep their objects until then.
        """
        if not targets:
            return
        if not self.store.remote:
            self._on_disk(lambda: self._rename(targets, rewritten))
            return
        if kept := [key for key in targets if targets[key]]:
            self.check()
            self.store.each(lambda key: self.store.copy(key, str(targets[key])), kept)
        self.check()
        self.store.delete(targets)
        for key in targets:
            self._tags.pop(key, None)

    def _rename(self, targets: Mapping[str, str | None], rewritten: Collection[str]) -> None:
        changed: set[str] = set()
        for folder in {os.path.dirname(f"{self.store.url}/{key}") for key in targets}:
            disk.revalidate(folder)  # or a shard that another machine has just written would be passed over
        for key, target in targets.items():
            path, passage = f"{self.store.url}/{key}", f"{self._own_folder}/.{uuid.uuid4().hex[:12]}.tmp"
            if not status_of(path, follow_links=False):
                continue
            if target:
                # The original stays until its twin is durable, so that no moment has neither.
                disk.make_folder(folder := os.path.dirname(f"{self.store.url}/{target}"), changed)
                try:
                    os.link(path, passage)
                except FileNotFoundError:
                    raise
                except OSError:  # no hard links here
                    with open(path, "rb") as file:
                        self._write_files({f"{self.store.url}/{target}": file.read()})
                else:
                    os.replace(passage, f"{self.store.url}/{target}")
                    with suppress(FileNotFoundError):
                        os.unlink(passage)  # a rename onto the same file does nothing
                changed.add(folder)
        disk.flush(changed)
        changed = set()
        for key in targets:
            if key not in rewritten and status_of(path := f"{self.store.url}/{key}", follow_links=False):
                try:
                    os.rename(path, passage := f"{self._own_folder}/.{uuid.uuid4().hex[:12]}.tmp")
                except OSError as error:
                    if error.errno != errno.EXDEV:
                        raise
                    passage = path
                os.unlink(passage)
                changed.add(os.path.dirname(path))
        disk.flush(changed)
