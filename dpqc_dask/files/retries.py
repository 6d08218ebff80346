"""Trying a request again, at the pace that its server asks for, and errors that name their cause."""

import errno
import logging
import math
import os
import random
import threading
import time
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeVar

from ..model.errors import AccessError, DpqcError, StorageError, cause_of, redact

T = TypeVar("T")

RETRY_SECONDS = 120.0
_FIRST_PAUSE, _LONGEST_PAUSE = 0.25, 8.0
_FIRST_GAP, _WIDEST_GAP, _GAP_HALF_LIFE = 0.01, 0.5, 3.0  # seconds between the requests of a process that is slowed
_FORGET_SECONDS = 30.0  # a failure after so long without one begins a new outage
_HUNG_SECONDS = 3.0
_PASSING_ERRNOS = {errno.EBUSY, errno.EIO, errno.EAGAIN, getattr(errno, "EREMOTEIO", errno.EIO)}
_PASSING_CODES = ("RequestTimeout", "XAmzContentSHA256Mismatch")
_PASSING_NAMES = (
    "ConnectionError", "TimeoutError", "HTTPClientError", "ClientPayloadError", "ServerDisconnectedError",
    "ResponseParserError", "IncompleteReadError",
)  # fmt: skip
log = logging.getLogger(__name__)


class OutageError(StorageError):
    """A fault that looked passing, and outlasted the tries."""


class Reply(NamedTuple):
    status: int | None = None
    code: str = ""  # S3's
    headers: Mapping[str, Any] = {}

    @property
    def asks_to_slow_down(self) -> bool:
        return self.status == 429 or self.code == "SlowDown"

    @property
    def retry_after(self) -> float:
        seconds = str(self.headers.get("retry-after", ""))
        return float(seconds) if seconds.isdecimal() else 0.0


def is_remote(url: str) -> bool:
    return "://" in url and not url.startswith("file://")


def reply_behind(error: BaseException | None) -> Reply:
    if error is None:
        return Reply()
    response, status = getattr(error, "response", None), getattr(error, "status", None)
    if isinstance(response, dict):
        about = response.get("ResponseMetadata", {})
        return Reply(
            about.get("HTTPStatusCode"), response.get("Error", {}).get("Code", ""), about.get("HTTPHeaders", {})
        )
    if isinstance(status, int):
        return Reply(status, "", getattr(error, "headers", None) or {})
    return reply_behind(error.__cause__)


def _is_passing(error: BaseException) -> bool:
    status, code, _ = reply_behind(error)
    if status is not None:
        # 409 is a conditional write that met another one, which AWS says to try again.
        return (status >= 500 and status != 501) or status in (408, 409, 429) or code in _PASSING_CODES
    if error.__cause__ is not None and _is_passing(error.__cause__):
        return True
    named = any(kind.__name__.endswith(_PASSING_NAMES) for kind in type(error).__mro__)
    return named or (error.__cause__ is None and getattr(error, "errno", None) in _PASSING_ERRNOS)


class _Server:
    """What all threads of a process know of one bucket or host."""

    def __init__(self) -> None:
        self._mutex = threading.Lock()
        self._gap, self._slowed_at, self._next_turn = 0.0, -math.inf, -math.inf
        self._failing_since, self._failed_at = math.inf, -math.inf
        self.hung_until, self.last_cause = -math.inf, ""

    def _gap_at(self, now: float) -> float:
        return self._gap * 0.5 ** ((now - self._slowed_at) / _GAP_HALF_LIFE)

    def wait_for_turn(self, deadline: float) -> None:
        with self._mutex:
            now = time.monotonic()
            if (gap := self._gap_at(now)) < _FIRST_GAP / 10:
                return
            turn = max(now, min(self._next_turn, deadline))
            self._next_turn = turn + gap * random.uniform(0.5, 1.5)
        time.sleep(turn - now)

    def slow_down(self, sent: float) -> None:
        with self._mutex:
            if sent >= self._slowed_at:  # those that were under way together count as one request to slow down
                now = time.monotonic()
                self._gap, self._slowed_at = min(max(2 * self._gap_at(now), _FIRST_GAP), _WIDEST_GAP), now

    def answered(self) -> None:
        self._failing_since = math.inf

    def failed(self, sent: float) -> None:
        with self._mutex:
            self._failing_since, self._failed_at = self.outage_start(sent), time.monotonic()

    def outage_start(self, sent: float) -> float:
        """Since when no request has had an answer."""
        return sent if sent - self._failed_at > _FORGET_SECONDS else min(self._failing_since, sent)


_SERVERS: dict[str, _Server] = {}
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_SERVERS.clear)  # a mutex may be held by a thread that the child lacks


def attempt(url: str, action: Callable[[], T]) -> T:
    """Run one storage operation, trying again while a remote error looks passing.

    A missing file stays a FileNotFoundError; all else becomes a StorageError.
    """
    try:
        return _persist(url, action) if is_remote(url) else action()
    except DpqcError:
        raise
    except Exception as error:
        raise _named(url, error) from None


def _persist(url: str, action: Callable[[], T]) -> T:
    """The requests to a server share their patience, or each step of stopping a run would wait it out anew."""
    server = _SERVERS.setdefault("/".join(url.split("/")[:3]), _Server())
    began, longest = time.monotonic(), _FIRST_PAUSE
    patience = float(os.environ.get("DPQC_RETRY_SECONDS", RETRY_SECONDS))
    if began < server.hung_until:
        raise OutageError(f"{redact(url)}: {server.last_cause}")
    while True:
        server.wait_for_turn(server.outage_start(began) + patience)
        sent = time.monotonic()
        try:
            result = action()
        except Exception as error:
            if isinstance(error, DpqcError) or not _is_passing(error):
                server.answered()
                raise
            server.failed(sent)
            reply, now, cause = reply_behind(error), time.monotonic(), cause_of(_unmasked(error))
            if reply.asks_to_slow_down:
                server.slow_down(sent)
            if (left := server.outage_start(began) + patience - now) <= 0:
                if reply.status is None and now - sent > _HUNG_SECONDS:  # even one try each would take minutes
                    server.hung_until, server.last_cause = now + min(now - sent, _FORGET_SECONDS), cause
                raise OutageError(f"{redact(url)}: {cause}") from None
            log.debug("%s: %s; trying again", redact(url), cause)
            # At random, so that the workers which failed together do not come back together.
            time.sleep(min(reply.retry_after + random.uniform(longest / 4, longest), left))
            longest = min(2 * longest, _LONGEST_PAUSE)
        else:
            server.answered()
            return result


def _unmasked(error: BaseException) -> BaseException:
    """fsspec calls a web address missing whatever went wrong, with the true error as the cause."""
    cause = error.__cause__
    masks = isinstance(error, FileNotFoundError) and reply_behind(error).status not in (404, 410)
    return cause if masks and cause and type(cause).__module__.startswith(("aiohttp", "asyncio", "builtins")) else error


def _named(url: str, raised: Exception) -> Exception:
    error = _unmasked(raised)
    no_bucket = is_remote(url) and "bucket does not exist" in str(error).lower()
    if isinstance(error, FileNotFoundError | NotADirectoryError) and not no_bucket:
        return FileNotFoundError(errno.ENOENT, "no such file", redact(url))
    refusal = "the bucket does not exist" if no_bucket else _refusal(url, error)
    return (AccessError if refusal else StorageError)(f"{redact(url)}: {refusal or cause_of(error)}")


def _refusal(url: str, error: BaseException) -> str | None:
    if "Credential" in type(error).__name__:
        return (
            "no credentials were found; set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY or AWS_PROFILE, "
            "or pass --anon to read a public bucket"
        )
    if is_remote(url) and (isinstance(error, PermissionError) or reply_behind(error).status in (401, 403)):
        return "access denied; check the credentials and what they may do"
    return cause_of(error) if isinstance(error, PermissionError | IsADirectoryError | FileExistsError) else None
