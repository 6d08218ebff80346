"""Errors whose messages are meant for users, and help in wording them."""

import difflib
import re
from collections.abc import Iterable


class DpqcError(Exception):
    """Base of every error that names its own cause."""


class UsageError(DpqcError, ValueError):
    """A wrong call, setting or text file."""


class ReadError(DpqcError, ValueError):
    """A radar file that cannot be decoded."""


class StoreError(DpqcError):
    """A store that cannot be used as asked."""


class StorageError(DpqcError):
    """A disk or object store that fails."""


class AccessError(StorageError):
    """A location that does not exist or is not open to us, which the user has to mend."""


class DpqcWarning(UserWarning):
    """Something that shapes the result without stopping it."""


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
