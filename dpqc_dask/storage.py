"""Bytes on a disk or in an object store: whole writes, retries and errors that name their cause."""

import errno
import logging
import os
import time
import uuid
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

from .errors import AccessError, DpqcError, StorageError, UsageError, cause_of, redact
from .text import blaming, decode_text

T = TypeVar("T")
U = TypeVar("U")
Options = Mapping[str, Any] | None
PathLike = str | os.PathLike[str]

RETRY_SECONDS = 120.0
LARGEST_TEXT = 512 << 20  # a whole IGRA2 station record fits
_PASSING_ERRNOS = {errno.EBUSY, errno.EIO, errno.EAGAIN, getattr(errno, "EREMOTEIO", errno.EIO)}
_PASSING_NAMES = (
    "ConnectionError", "TimeoutError", "HTTPClientError", "ClientPayloadError", "ServerDisconnectedError",
    "ResponseParserError", "IncompleteReadError",
)  # fmt: skip
log = logging.getLogger(__name__)


def is_remote(url: str) -> bool:
    return "://" in url and not url.startswith("file://")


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
    uncached = {"use_listings_cache": False} if url.startswith(("s3://", "gs://")) else {}
    try:
        return fsspec.core.url_to_fs(url, **(uncached | dict(options or {})))
    except (ValueError, ImportError) as error:
        raise UsageError(f"{redact(url)}: {cause_of(error)}") from None


def _is_passing(error: BaseException) -> bool:
    response = getattr(error, "response", None)
    status = getattr(error, "status", None)
    if isinstance(response, dict):
        status = response.get("ResponseMetadata", {}).get("HTTPStatusCode")
    if isinstance(status, int):
        return status >= 500 or status == 429
    if error.__cause__ is not None and _is_passing(error.__cause__):
        return True
    named = any(kind.__name__.endswith(_PASSING_NAMES) for kind in type(error).__mro__)
    return named or (error.__cause__ is None and getattr(error, "errno", None) in _PASSING_ERRNOS)


def attempt(url: str, action: Callable[[], T]) -> T:
    """Run one storage operation, trying again while a remote error looks passing.

    A missing file stays a FileNotFoundError; all else becomes a StorageError.
    """
    deadline = time.monotonic() + float(os.environ.get("DPQC_RETRY_SECONDS", RETRY_SECONDS))
    pause = 0.25
    while True:
        try:
            return action()
        except DpqcError:
            raise
        except Exception as error:
            if is_remote(url) and _is_passing(error) and time.monotonic() + pause < deadline:
                log.debug("%s: %s; trying again", redact(url), cause_of(error))
                time.sleep(pause)
                pause = min(2 * pause, 8.0)
                continue
            no_bucket = is_remote(url) and "bucket does not exist" in str(error).lower()
            if isinstance(error, FileNotFoundError | NotADirectoryError) and not no_bucket:
                raise FileNotFoundError(errno.ENOENT, "no such file", redact(url)) from None
            refusal = _refusal(url, error, no_bucket)
            raise (AccessError if refusal else StorageError)(f"{redact(url)}: {refusal or cause_of(error)}") from None


def _refusal(url: str, error: Exception, no_bucket: bool) -> str | None:
    if no_bucket:
        return "the bucket does not exist"
    if "Credential" in type(error).__name__:
        return (
            "no credentials were found; set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY or AWS_PROFILE, "
            "or pass --anon to read a public bucket"
        )
    if is_remote(url) and isinstance(error, PermissionError):
        return "access denied; check the credentials and what they may do"
    return cause_of(error) if isinstance(error, PermissionError | IsADirectoryError | FileExistsError) else None


def concurrently(action: Callable[[T], U], items: Iterable[T]) -> list[U]:
    with ThreadPoolExecutor(16) as pool:
        return list(pool.map(action, items))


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


def write_bytes(url: PathLike, data: bytes, options: Options = None) -> None:
    """Write a file that appears whole or not at all."""
    location = absolute(url)
    try:
        if is_remote(location):
            system, path = filesystem(location, options)
            attempt(location, lambda: system.pipe_file(path, data))
        else:
            attempt(location, lambda: _replace(location, data))
    except FileNotFoundError:
        raise AccessError(f"{redact(location)}: its folder or bucket does not exist") from None


def _replace(path: str, data: bytes) -> None:
    folder, name = os.path.split(path)
    draft = os.path.join(folder, f".{name}.{uuid.uuid4().hex[:8]}.tmp")
    if not os.path.isdir(folder):
        os.makedirs(folder, exist_ok=True)
    try:
        with open(draft, "wb") as file:
            file.write(data)
        os.replace(draft, path)
    except BaseException:
        with suppress(OSError):
            os.unlink(draft)
        raise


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
        return concurrently(action, items) if self.remote else [action(item) for item in items]

    def read(self, key: str, start: int | None = None, end: int | None = None) -> bytes | None:
        try:
            return read_bytes(f"{self.url}/{key}", self.options, start, end)
        except FileNotFoundError:
            return None

    def write(self, objects: Mapping[str, bytes]) -> None:
        self.each(lambda key: write_bytes(f"{self.url}/{key}", objects[key], self.options), objects)

    def delete(self, keys: Iterable[str]) -> None:
        system, root = filesystem(self.url, self.options)

        def remove(key: str) -> None:
            with suppress(FileNotFoundError):
                attempt(f"{self.url}/{key}", lambda: system.rm_file(f"{root}/{key}"))

        self.each(remove, keys)

    def names(self) -> list[str]:
        """What lies directly inside; nothing if the folder is not there."""
        try:
            if not self.remote:
                return sorted(attempt(self.url, lambda: os.listdir(self.url)))
            system, root = filesystem(self.url, self.options)
            paths = attempt(self.url, lambda: system.ls(root, detail=False))
        except FileNotFoundError:
            return []
        return sorted(path.rstrip("/").rsplit("/", 1)[-1] for path in paths if path.rstrip("/") != root)

    def is_file(self) -> bool:
        if not self.remote:
            return Path(self.url).exists() and not Path(self.url).is_dir()
        system, root = filesystem(self.url, self.options)
        try:
            return bool(attempt(self.url, lambda: system.info(root))["type"] == "file")
        except FileNotFoundError:
            return False
