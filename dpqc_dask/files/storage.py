"""Bytes on a disk or in an object store, written whole or not at all."""

import os
import stat
import time
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from typing import Any, TypeVar

from ..model.errors import AccessError, ConflictError, UsageError, cause_of, redact
from ..model.text import blaming, decode_text
from . import disk, s3
from .retries import attempt as attempt
from .retries import is_remote as is_remote
from .retries import reply_behind

T = TypeVar("T")
U = TypeVar("U")
Options = Mapping[str, Any] | None
PathLike = str | os.PathLike[str]

LARGEST_TEXT = 512 << 20  # a whole IGRA2 station record fits
_AT_ONCE = 48  # requests; a commit's columns then take one round trip
_QUICK_SECONDS = 0.002


def absolute(url: PathLike) -> str:
    """A URL as it is, or a path that means the same on every worker."""
    text = os.fspath(url)
    return text if is_remote(text) else os.path.abspath(os.path.expanduser(text.removeprefix("file://")))


def filesystem(url: str, options: Options = None) -> tuple[Any, str]:
    """The fsspec filesystem for a URL, and the path within it."""
    import fsspec

    if not is_remote(url):
        return fsspec.filesystem("file"), absolute(url)
    # A cached listing would hide the locks and files of other runs.
    settings: dict[str, Any] = ({"use_listings_cache": False} if url.startswith(("s3://", "gs://")) else {}) | dict(
        options or {}
    )
    if url.startswith("s3://"):  # `attempt` alone tries again; botocore's and s3fs's tries would multiply its own
        config = {"retries": {"total_max_attempts": 1}, "max_pool_connections": _AT_ONCE}
        settings["config_kwargs"] = config | dict(settings.get("config_kwargs") or {})
        settings.setdefault("max_concurrency", 1)  # or s3fs asks for each object's size before it reads it
    try:
        system, path = fsspec.core.url_to_fs(url, **settings)
    except (ValueError, ImportError) as error:
        raise UsageError(f"{redact(url)}: {cause_of(error)}") from None
    if url.startswith("s3://"):
        system.retries = 1
    return system, path


def status_of(path: str, *, follow_links: bool = True) -> os.stat_result | None:
    """None only if nothing is there, and not if the disk cannot tell."""
    try:
        return attempt(path, lambda: os.stat(path, follow_symlinks=follow_links))
    except FileNotFoundError:
        return None


def concurrently(action: Callable[[T], U], items: Iterable[T], most: int = 16) -> list[U]:
    if len(listed := list(items)) < 2:
        return [action(item) for item in listed]
    with ThreadPoolExecutor(most) as pool:
        return list(pool.map(action, listed))


def concurrently_if_slow(action: Callable[[T], U], items: Sequence[T]) -> list[U]:
    """Use threads only for slow actions. For quick ones they fight over the interpreter, which doubles the time."""
    results: list[U] = []
    started = time.perf_counter()
    while len(results) < len(items) and time.perf_counter() - started < 0.1 + _QUICK_SECONDS * len(results):
        results.append(action(items[len(results)]))
    return results + concurrently(action, items[len(results) :])


def read_bytes(url: str, options: Options = None, start: int | None = None, end: int | None = None) -> bytes:
    if is_remote(url):
        system, path = filesystem(url, options)
        return attempt(url, lambda: system.cat_file(path, start=start, end=end))

    def read() -> bytes:
        with open(url, "rb") as file:
            if start:
                file.seek(start)
            return file.read(-1 if end is None else end - (start or 0))

    return attempt(url, read)


def read_text(url: PathLike, options: Options = None) -> str:
    location = absolute(url)
    with blaming(redact(os.fspath(url))):
        if not is_remote(location) and os.path.isfile(location) and os.path.getsize(location) > LARGEST_TEXT:
            raise UsageError(f"a text file may hold at most {LARGEST_TEXT >> 20} MB")
        try:
            return decode_text(read_bytes(location, options))
        except FileNotFoundError:
            raise UsageError("no such file") from None


def write_bytes(url: PathLike, data: bytes, options: Options = None, *, durable: bool = False) -> None:
    """Write a file that appears whole or not at all."""
    location = absolute(url)
    try:
        if is_remote(location):
            system, path = filesystem(location, options)
            attempt(location, lambda: system.pipe_file(path, data))
        else:
            attempt(location, lambda: disk.write_files([(location, data)], durable=durable))
    except FileNotFoundError:
        raise AccessError(f"{redact(location)}: its folder or bucket does not exist") from None


class Folder:
    """A folder or bucket prefix, addressed by relative keys."""

    def __init__(self, url: PathLike, options: Options = None) -> None:
        self.url = absolute(url).rstrip("/")
        self.options = dict(options or {})
        self.remote = is_remote(self.url)

    def __repr__(self) -> str:
        return redact(self.url)

    def __truediv__(self, key: str) -> "Folder":
        return Folder(f"{self.url}/{key}", self.options)

    def each(self, action: Callable[[T], U], items: Iterable[T]) -> list[U]:
        """Do the action for all items; at once where latency makes that pay."""
        return concurrently(action, items, _AT_ONCE) if self.remote else [action(item) for item in items]

    def read(self, key: str, start: int | None = None, end: int | None = None) -> bytes | None:
        try:
            return read_bytes(f"{self.url}/{key}", self.options, start, end)
        except FileNotFoundError:
            return None

    def write(self, objects: Mapping[str, bytes], *, durable: bool = False) -> None:
        self.each(lambda key: write_bytes(f"{self.url}/{key}", objects[key], self.options, durable=durable), objects)

    def _info(self, key: str) -> dict[str, Any] | None:
        try:
            if not self.remote:
                return {"size": attempt(self.url, lambda: os.stat(f"{self.url}/{key}")).st_size}
            system, root = filesystem(self.url, self.options)
            if self.url.startswith("s3://"):  # s3fs would list the folder too, when the object is not there
                bucket, path, _ = system.split_path(f"{root}/{key}")
                head = attempt(f"{self.url}/{key}", lambda: system.call_s3("head_object", Bucket=bucket, Key=path))
                return {"size": head["ContentLength"], "ETag": head["ETag"]}
            return dict(attempt(f"{self.url}/{key}", lambda: system.info(f"{root}/{key}")))
        except FileNotFoundError:
            return None

    def size(self, key: str) -> int | None:
        return int(info["size"]) if (info := self._info(key)) else None

    def tag(self, key: str) -> str | None:
        """For `write_if`; None if the object is not there, or the storage has no conditional writes."""
        return info["ETag"] if self.url.startswith("s3://") and (info := self._info(key)) else None

    def write_if(self, key: str, data: bytes, tag: str | None) -> str | None:
        """On S3, raise ConflictError unless the object has that tag, or with None is absent. Returns the new tag."""
        if not self.url.startswith("s3://"):
            self.write({key: data})
            return None
        system, root = filesystem(self.url, self.options)

        def put() -> Any:
            try:
                condition = {"IfMatch": tag} if tag else {"IfNoneMatch": "*"}
                return system.pipe_file(f"{root}/{key}", data, chunksize=1 << 31, **condition)
            except Exception as error:
                status, code, _ = reply_behind(error)
                if status == 412 or (tag and code == "NoSuchKey"):
                    raise ConflictError(f"{self}/{key} has changed") from None
                if status != 501 and "ParamValidation" not in f"{type(error)} {type(error.__cause__)}":
                    raise
                return system.pipe_file(f"{root}/{key}", data)  # the server or botocore is too old for conditions

        return (attempt(f"{self.url}/{key}", put) or {}).get("ETag")

    def copy(self, key: str, target: str) -> None:
        """Within an object store. Nothing happens if the object is not there."""
        system, root = filesystem(self.url, self.options)
        copy = partial(s3.copy, system) if s3.is_s3(self.url) else system.cp_file
        with suppress(FileNotFoundError):
            attempt(f"{self.url}/{key}", lambda: copy(f"{root}/{key}", f"{root}/{target}"))

    def delete(self, keys: Iterable[str]) -> None:
        system, root = filesystem(self.url, self.options)

        paths = [f"{root}/{key}" for key in keys]
        if s3.is_s3(self.url) and len(paths) > 1:
            groups = [paths[start : start + s3.MOST_DELETIONS] for start in range(0, len(paths), s3.MOST_DELETIONS)]
            paths = [path for left in self.each(partial(s3.delete_together, system, self.url), groups) for path in left]

        def remove(path: str) -> None:
            with suppress(FileNotFoundError):
                attempt(self.url + path[len(root) :], lambda: system.rm_file(path))

        self.each(remove, paths)

    def prune(self) -> None:
        """Remove the folders here that hold no file, this one too."""
        for folder, _, _ in () if self.remote else os.walk(self.url, topdown=False):
            with suppress(OSError):
                os.rmdir(folder)

    def _inside(self, starting: str = "") -> dict[str, s3.Info]:
        """The entries of a remote folder, by name."""
        system, root = filesystem(self.url, self.options)
        try:
            if s3.is_s3(self.url):
                infos = list(s3.listing(system, self.url, root, starting=starting))
            else:
                infos = attempt(self.url, lambda: system.ls(root, detail=True))
        except FileNotFoundError:
            return {}
        paths = ((info["name"].rstrip("/"), info) for info in infos)
        return {path.rsplit("/", 1)[-1]: info for path, info in paths if path != root}

    def sizes(self) -> dict[str, int]:
        """The sizes of the files directly inside this folder."""
        if self.remote:
            return {name: info["size"] for name, info in self._inside().items() if info["type"] == "file"}
        return {name: status.st_size for name in self.names() if (status := status_of(f"{self.url}/{name}"))}

    def names(self) -> list[str]:
        """What lies directly inside; nothing if the folder is not there."""
        try:
            return sorted(self._inside() if self.remote else attempt(self.url, lambda: os.listdir(self.url)))
        except FileNotFoundError:
            return []

    def present(self, keys: Collection[str]) -> set[str]:
        """Those of the keys that exist. On S3, those whose names agree up to the first dot cost one listing."""
        if not s3.is_s3(self.url):
            return {key for key, size in zip(keys, self.each(self.size, keys), strict=True) if size is not None}
        families = {(folder, name.partition(".")[0]) for folder, _, name in (key.rpartition("/") for key in keys)}

        def listed(family: tuple[str, str]) -> list[str]:
            folder, stem = family
            return [f"{folder}/{name}".lstrip("/") for name in (self / folder)._inside(stem)]

        return {key for found in self.each(listed, families) for key in found}.intersection(keys)

    def is_file(self) -> bool:
        if not self.remote:
            return (status := status_of(self.url or "/")) is not None and not stat.S_ISDIR(status.st_mode)
        system, root = filesystem(self.url, self.options)
        try:
            return bool(attempt(self.url, lambda: system.info(root))["type"] == "file")
        except FileNotFoundError:
            return False
