"""Listings that are whole, or an error that names the folder.

`glob`, `os.walk`, `os.path.exists` and fsspec's `find` take what they cannot read for absent.
"""

import fnmatch
import os
import re
import stat
from collections.abc import Iterator
from pathlib import PurePath

from . import s3
from .retries import attempt
from .storage import Options, concurrently, filesystem, status_of


def is_folder(path: str) -> bool:
    return (status := status_of(path)) is not None and stat.S_ISDIR(status.st_mode)


def local_entries(folder: str) -> list[tuple[str, bool]]:
    """Each name, and whether it is a folder; nothing if this folder is not there."""
    try:
        entries = attempt(folder, lambda: list(os.scandir(folder)))
    except FileNotFoundError:
        return []
    return [(entry.name, _leads_to_folder(entry)) for entry in entries]


def _leads_to_folder(entry: os.DirEntry[str]) -> bool:
    try:
        return entry.is_dir()
    except OSError:  # as a file it fails alone, with its cause, when it is read
        return False


def local_matches(pattern: str) -> list[str]:
    """What `glob.glob` would find, for an absolute pattern without `**`."""
    root, *parts = PurePath(pattern).parts
    paths = [root]
    for place, part in enumerate(parts, 1):
        if re.search(r"[*?[]", part):
            names = (
                (path, name)
                for path in paths
                for name, _ in local_entries(path)
                if fnmatch.fnmatch(name, part) and (part.startswith(".") or not name.startswith("."))
            )
            paths = [os.path.join(path, name) for path, name in names]
        else:
            paths = [os.path.join(path, part) for path in paths]
            if place == len(parts):
                paths = [path for path in paths if status_of(path, follow_links=False)]
    return sorted(filter(is_folder, paths) if pattern.endswith("/") else paths)


def remote_files(folder: str, depth: int | None, options: Options) -> dict[str, s3.Info]:
    """A folder's files down to that depth, by relative path. Hidden folders may be left out."""
    system, root = filesystem(folder, options)
    root = root.rstrip("/")

    def inside(path: str) -> list[s3.Info]:
        url = folder.rstrip("/") + path[len(root) :]
        if s3.is_s3(folder):
            return list(s3.listing(system, url, path, deep=depth is None))
        try:
            return list(attempt(url, lambda: system.ls(path, detail=True)))
        except FileNotFoundError:
            return []

    def below() -> Iterator[s3.Info]:
        level, seen, reached = [root], {root}, 0
        while level and reached != depth:
            infos = [info for listed in concurrently(inside, level) for info in listed]
            yield from (info for info in infos if info["type"] != "directory")
            folders = {info["name"].rstrip("/") for info in infos if info["type"] == "directory"} - seen
            level, reached = sorted(path for path in folders if "/." not in path[len(root) :]), reached + 1
            seen |= folders

    return {info["name"][len(root) + 1 :]: info for info in below()}
