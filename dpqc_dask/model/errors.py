"""Errors whose messages are meant for users, and help in wording them."""

import difflib
import inspect
import re
import warnings
from collections.abc import Iterable
from contextlib import nullcontext

from .host import is_pyart_filter, thread_warnings


class DpqcError(Exception):
    """The base class of our errors. Each message names the cause, and where possible what to do.

    The module `dpqc_dask.errors` has the subclasses.

    Examples
    --------
    >>> from dpqc_dask import DpqcError, Settings
    >>> try:
    ...     Settings().updated({"rh.mni": 0.9})
    ... except DpqcError as error:
    ...     print(error)
    unknown key 'rh.mni': did you mean 'rh.min'?
    """


class UsageError(DpqcError, ValueError):
    """An argument, a setting or a text file is wrong."""


class PluginError(UsageError):
    """A plugin cannot be loaded, or fails on a sweep."""


class ReadError(DpqcError, ValueError):
    """A radar file cannot be decoded."""


class StoreError(DpqcError):
    """A store cannot be used as asked, for example because another run is writing the same site."""


class DamageError(StoreError):
    """A file of a store is missing, or has changed since it was written."""

    def __init__(self, key: str, cause: str = "it is damaged") -> None:
        super().__init__(key, cause)
        self.key, self.cause = key, cause

    def __str__(self) -> str:
        return f"{self.key}: {self.cause}; to repair the store, run dpqc verify --repair"


class StorageError(DpqcError):
    """A disk or an object store has failed."""


class ConflictError(StorageError):
    """A conditional write whose object has changed."""


class AccessError(StorageError):
    """A location does not exist, or access to it is denied. Trying again will not help."""


class DpqcWarning(UserWarning):
    """The category of our warnings. Each tells of something that affects the result, such as a skipped test.

    Examples
    --------
    >>> import warnings
    >>> from dpqc_dask import DpqcWarning, open_store
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", DpqcWarning)  # stop at the first warning
    ...     open_store("dpqc-demo/demo.zarr", sites=["SIMA", "KTLX"])
    Traceback (most recent call last):
    dpqc_dask.model.errors.DpqcWarning: ... has no site KTLX; its sites are SIMA, SIMB
    """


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
