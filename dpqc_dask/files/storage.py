"""Bytes on a disk or in an object store: whole writes, retries and errors that name their cause."""

import errno
import logging
import os
import time
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

from ..model.errors import AccessError, ConflictError, DpqcError, StorageError, UsageError, cause_of, redact
from ..model.text import blaming, decode_text
from . import disk

T = TypeVar("T")
U = TypeVar("U")
Options = Mapping[str, Any] | None
PathLike = str | os.PathLike[str]

RETRY_SECONDS = 120.0
LARGEST_TEXT = 512 << 20  # a whole IGRA2 station record fits
_PASSING_ERRNOS = {errno.EBUSY, errno.EIO, errno.EAGAIN, getattr(errno, "EREMOTEIO", errno.EIO)}
_PASSING_CODES = ("RequestTimeout", "XAmzContentSHA256Mismatch")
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
    settings: dict[str, Any] = ({"use_listings_cache": False} if url.startswith(("s3://", "gs://")) else {}) | dict(
        options or {}
    )
    if url.startswith("s3://"):  # `attempt` alone tries again; botocore's and s3fs's tries would multiply its own
        settings["config_kwargs"] = {"retries": {"total_max_attempts": 1}} | dict(settings.get("config_kwargs") or {})
        settings.setdefault("max_concurrency", 1)  # or s3fs asks for each object's size before it reads it
    try:
        system, path = fsspec.core.url_to_fs(url, **settings)
    except (ValueError, ImportError) as error:
        raise UsageError(f"{redact(url)}: {cause_of(error)}") from None
    if url.startswith("s3://"):
        system.retries = 1
    return system, path


def _reply(error: BaseException | None) -> tuple[int | None, str]:
    """The HTTP status and S3's code behind an error."""
    if error is None:
        return None, ""
    response, status = getattr(error, "response", None), getattr(error, "status", None)
    if isinstance(response, dict):
        return response.get("ResponseMetadata", {}).get("HTTPStatusCode"), response.get("Error", {}).get("Code", "")
    return (status, "") if isinstance(status, int) else _reply(error.__cause__)


def _is_passing(error: BaseException) -> bool:
    status, code = _reply(error)
    if status is not None:
        # 409 is a conditional write that met another one, which AWS says to try again.
        return (status >= 500 and status != 501) or status in (408, 409, 429) or code in _PASSING_CODES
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
        return concurrently(action, items) if self.remote else [action(item) for item in items]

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
                status, code = _reply(error)
                if status == 412 or (tag and code == "NoSuchKey"):
                    raise ConflictError(f"{self}/{key} has changed") from None
                if status != 501 and "ParamValidation" not in f"{type(error)} {type(error.__cause__)}":
                    raise
                return system.pipe_file(f"{root}/{key}", data)  # the server or botocore is too old for conditions

        return (attempt(f"{self.url}/{key}", put) or {}).get("ETag")

    def copy(self, key: str, target: str) -> None:
        """Within an object store. Nothing happens if the object is not there."""
        system, root = filesystem(self.url, self.options)
        with suppress(FileNotFoundError):
            attempt(f"{self.url}/{key}", lambda: system.cp_file(f"{root}/{key}", f"{root}/{target}"))

    def delete(self, keys: Iterable[str]) -> None:
        system, root = filesystem(self.url, self.options)

        def remove(key: str) -> None:
            with suppress(FileNotFoundError):
                attempt(f"{self.url}/{key}", lambda: system.rm_file(f"{root}/{key}"))

        self.each(remove, keys)

    def prune(self) -> None:
        """Remove the folders here that hold no file, this one too."""
        for folder, _, _ in () if self.remote else os.walk(self.url, topdown=False):
            with suppress(OSError):
                os.rmdir(folder)

    def sizes(self) -> dict[str, int]:
        """Of the files directly inside."""
        try:
            if not self.remote:
                return attempt(self.url, lambda: {file.name: file.stat().st_size for file in os.scandir(self.url)})
            system, root = filesystem(self.url, self.options)
            infos = attempt(self.url, lambda: system.ls(root, detail=True))
        except FileNotFoundError:
            return {}
        return {info["name"].rsplit("/", 1)[-1]: info["size"] for info in infos if info["type"] == "file"}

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
