"""Which volumes and findings a user has looked at.

The marks are personal, and a store may be read-only or shared, so they are kept in the user's own state folder.
"""

import hashlib
import json
import os
import re
import threading
from collections import defaultdict
from contextlib import suppress
from pathlib import Path

from ..files import disk
from ..files.storage import Folder
from ..model.errors import cause_of, redact

Mark = int | str  # a volume's key, or a finding's ID


def marks_file(store: Folder) -> Path:
    location = redact(store.url) if store.remote else os.path.realpath(store.url)
    name = re.sub(r"[^A-Za-z0-9_-]", "_", location.rpartition("/")[2])[:60]
    folder = os.environ.get("XDG_STATE_HOME") or os.path.expanduser("~/.local/state")
    return Path(folder, "dpqc", "seen", f"{name}-{hashlib.sha256(os.fsencode(location)).hexdigest()[:16]}.jsonl")


def _line(site: str, mark: Mark) -> bytes:
    return b"\n" + json.dumps([site, mark]).encode()  # the break comes first, in case a crash cut the last line short


class Seen:
    """Each mark is appended as a line, so that two reviews of one store do not overwrite each other's."""

    def __init__(self, store: Folder) -> None:
        self.path, self.problem, self._lock = marks_file(store), "", threading.Lock()
        self._marks = self._read()

    def _read(self) -> dict[str, set[Mark]]:
        marks: dict[str, set[Mark]] = defaultdict(set)
        with suppress(OSError):  # the first mark then says what is wrong
            for line in self.path.read_bytes().splitlines():
                with suppress(ValueError, TypeError):
                    site, mark = json.loads(line)
                    marks[site].add(mark)
        return marks

    def has(self, site: str, mark: Mark) -> bool:
        return mark in self._marks[site]

    def volumes(self, site: str) -> list[int]:
        with self._lock:
            return [mark for mark in self._marks[site] if isinstance(mark, int)]

    def add(self, site: str, mark: Mark) -> None:
        with self._lock:
            if self.has(site, mark):
                return
            self._marks[site].add(mark)
            try:
                self.path.parent.mkdir(parents=True, exist_ok=True)
                with self.path.open("ab") as file:
                    file.write(_line(site, mark))
            except OSError as error:
                self._failed(error)

    def forget(self, site: str) -> None:
        with self._lock:
            self._marks[site] = set()
            others = [_line(name, mark) for name, marks in self._read().items() if name != site for mark in marks]
            try:
                disk.write_files([(str(self.path), b"".join(others))], durable=False)
            except OSError as error:
                self._failed(error)

    def _failed(self, error: OSError) -> None:
        self.problem = f"Marks of what you have seen will not outlast this review: {self.path}: {cause_of(error)}"
