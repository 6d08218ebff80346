"""Errors whose messages are meant for users, and help in wording them."""

import difflib
import inspect
import re
import warnings
from collections.abc import Iterable
from contextlib import nullcontext

from .host import is_pyart_filter, thread_warnings


class DpqcError(Exception):
    """Base of every error that names its own cause."""


class UsageError(DpqcError, ValueError):
    """A wrong call, setting or text file."""


class PluginError(UsageError):
    """A user's step that cannot be loaded, or that fails."""


class ReadError(DpqcError, ValueError):
    """A radar file that cannot be decoded."""


class StoreError(DpqcError):
    """A store that cannot be used as asked."""


class DamageError(StoreError):
    """An object of a store that is missing or not as it was written."""

    def __init__(self, key: str, cause: str = "it is damaged") -> None:
        super().__init__(key, cause)
        self.key, self.cause = key, cause

    def __str__(self) -> str:
        return f"{self.key}: {self.cause}; dpqc verify --repair mends what can be mended"


class StorageError(DpqcError):
    """A disk or object store that fails."""


class ConflictError(StorageError):
    """A conditional write whose object has changed."""


class AccessError(StorageError):
    """A location that does not exist or is not open to us, which the user has to mend."""


class DpqcWarning(UserWarning):
    """Something that shapes the result without stopping it."""


def warn(message: str) -> None:
    """Warn at the user's own line, even if the user's import of Py-ART has switched off all warnings."""
    filters = list(warnings.filters)
    matching = [
        entry
        for entry in filters
        if issubclass(DpqcWarning, entry[2]) and (entry[1] is None or entry[1].match(message)) and entry[3] is None
    ]
    hidden = matching and is_pyart_filter(matching[0])
    action = matching[1][0] if len(matching) > 1 else "default"
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_back and frame.f_globals.get("__name__", "").startswith(__name__.partition(".")[0] + "."):
        frame, level = frame.f_back, level + 1
    with thread_warnings(action, filters.index(matching[0])) if hidden else nullcontext():
        warnings.warn(message, DpqcWarning, stacklevel=level)


def suggestion(word: str, choices: Iterable[str]) -> str:
    """A clause that offers the nearest choice, or lists them all."""
    by_lower = {choice.lower(): choice for choice in choices}
    nearest = difflib.get_close_matches(word.lower(), by_lower, n=1, cutoff=0.5)
    if nearest:
        return f"did you mean '{by_lower[nearest[0]]}'?"
    return "choose from " + ", ".join(by_lower.values())


_URL_LOGIN = re.compile(r"(?<=://)[^/\s]*@")
_URL_QUERY = re.compile(r"(://[^\s?'\"]*)\?[^\s'\"#]*=[^\s'\"#]*")


def redact(text: str) -> str:
    """The text without the logins and signed queries that URLs can hold."""
    return _URL_QUERY.sub(r"\1", _URL_LOGIN.sub("", text)) if "://" in text else text


def cause_of(error: BaseException) -> str:
    """One line on what went wrong, fit for a store or a log."""
    if isinstance(error, DpqcError):
        text = str(error)
    elif isinstance(error, OSError) and error.strerror:
        text = error.strerror
    else:
        text = f"{type(error).__name__}: {error}"
    return redact(" ".join(text.split()))[:600]
