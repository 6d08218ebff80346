"""The catalog that a review saves its windows in. Only the text of the window in question changes."""

import os
import tomllib
from collections.abc import Callable, Collection
from dataclasses import dataclass
from datetime import datetime
from typing import Any

from ..catalog.inputs import check_sites
from ..catalog.reviews import default_location, found_at, known_reviews
from ..catalog.toml import SHIPPED, Catalog, Window, catalog_location
from ..files import disk
from ..files.storage import Folder, Options, PathLike, absolute, attempt, is_remote
from ..model.errors import ConflictError, UsageError, redact
from ..model.sites import site_id
from ..model.text import blaming, decode_text, parse_toml, text_encoding
from ..settings.layers import Layer
from ..settings.render import flattened, toml_value
from .retiring import acts_alike, dotted
from .window_text import line_end_of, with_window_replaced


def location_for(store: Folder, given: PathLike | None) -> str:
    """Without a name, it is the one that the store was last reviewed into, or a new one."""
    if given is None:
        known = (found_at(store, review) for review in reversed(known_reviews(store)))
        given = next(filter(None, known), None) or default_location(store)
    name = os.fspath(given)
    location = catalog_location(name) or absolute(name)
    if location.startswith(f"{SHIPPED}/"):
        raise UsageError(f"{name} comes with the package; copy {location}, and give the copy")
    if not location.lower().endswith(".toml"):
        raise UsageError(f"{redact(name)}: a catalog's name ends in .toml")
    return location if is_remote(location) else os.path.realpath(location)


def window_lines(window: dict[str, Any]) -> list[str]:
    return [f"{key} = {toml_value(value)}" for key, value in flattened(window).items()]


def _lossless_codec(data: bytes) -> tuple[str, str]:
    encoding = text_encoding(data)
    return encoding, "surrogateescape" if encoding == "utf-8" else "surrogatepass"


def with_window(data: bytes, window: dict[str, Any]) -> bytes:
    """The catalog with a window appended, in the file's own encoding and line ends."""
    encoding, errors = _lossless_codec(data)
    newline = line_end_of(text := data.decode(encoding, errors))
    key = next((key for key in tomllib.loads(decode_text(data)) if key.strip().lower() == "windows"), "windows")
    lines = [*[""] * (not text.endswith(("\n", "\r"))), "", f"[[{key}]]", *window_lines(window), ""]
    appended = (text + newline.join(lines)).encode(encoding, errors)
    try:
        tomllib.loads(decode_text(appended))
    except tomllib.TOMLDecodeError:
        return _in_inline_list(text, key, window).encode(encoding, errors)
    return appended


def _in_inline_list(text: str, key: str, window: dict[str, Any]) -> str:
    import tomlkit

    body = text.removeprefix("\ufeff")
    try:
        document: Any = tomlkit.parse(body)
        document[key].append(tomlkit.value(toml_value(window)))
    except ValueError:
        raise UsageError(
            "the review cannot add to this list of windows; write each window as a [[windows]] table"
        ) from None
    return text[: len(text) - len(body)] + tomlkit.dumps(document)


@dataclass(frozen=True)
class Edit:
    before: bytes
    after: bytes
    old: Window | None  # None if a window was added
    new: Window | None  # None if one was removed

    @property
    def changes_only_the_note(self) -> bool:
        return bool(self.old and self.new and acts_alike(self.old, self.new))


def _meaning(catalog: Catalog, windows: list[Window]) -> list[Any]:
    tables = [window.model_dump() | {"settings": dotted(window.settings)} for window in windows]
    return [catalog.model_dump(exclude={"windows"}), tables]


class CatalogFile:
    def __init__(self, location: str, options: Options) -> None:
        folder, _, self._key = location.rpartition("/")
        self._folder, self.location = Folder(folder or "/.", options), location
        self.edits: list[Edit] = []
        self.seen: bytes | None = None
        self.catalog: Catalog | None = None
        self.reread()

    def __str__(self) -> str:
        return redact(self.location)

    @property
    def windows(self) -> list[Window]:
        return self.catalog.windows if self.catalog else []

    def windows_at(self, site: str, time: datetime) -> list[Window]:
        return [window for window in self.windows if window.covers(site, time)]

    def layers_of(self, site: str) -> list[Layer]:
        """The site's layers of settings that lie under the windows."""
        if self.catalog is None:
            return []
        sites = self.catalog.site_settings
        return [self.catalog.settings, *(layer for name, layer in sites.items() if site_id(name) == site)]

    def _parsed(self, data: bytes) -> Catalog:
        with blaming(str(self)):
            check_sites(catalog := Catalog.checked(parse_toml(decode_text(data))))
        return catalog

    def _adopt(self, data: bytes | None) -> None:
        self.catalog, self.seen = None if data is None else self._parsed(data), data

    def reread(self) -> None:
        self._adopt(self._folder.read(self._key))

    def require_unchanged(self) -> None:
        if (data := self._folder.read(self._key)) != self.seen:
            self._adopt(data)
            raise ConflictError(
                f"{self} has changed meanwhile, so nothing was done. The review has now read the new version; try again"
            )

    def add(self, window: dict[str, Any], start: Callable[[], str], check: Callable[[list[Window]], object]) -> None:
        """`start` gives the text of a new catalog. `check` may refuse its windows before they are written."""
        self.require_unchanged()
        base = start().encode() if self.seen is None else self.seen
        with blaming(str(self)):
            after = with_window(base, window)
        old, new = self._parsed(base), self._parsed(after)
        if _meaning(new, new.windows[:-1]) != _meaning(old, old.windows):
            raise UsageError(f"{self}: a window cannot be added without changing the rest; add it by hand")
        check(new.windows)
        self._write(after)
        self.edits.append(Edit(base, after, None, new.windows[-1]))

    def replace(
        self,
        number: int,
        window: dict[str, Any] | None,
        changed: Collection[str],
        check: Callable[[list[Window]], object],
    ) -> None:
        """Give a window new values for the `changed` keys, or with None remove it."""
        before, windows, codec = self.seen or b"", list(self.windows), _lossless_codec(self.seen or b"")
        old, new = windows.pop(number), None
        after = with_window_replaced(before.decode(*codec), number, window, changed).encode(*codec)
        if window is not None:
            given = Window.checked(window)
            windows.insert(number, new := old.model_copy(update={key: getattr(given, key) for key in changed}))
        if _meaning(self._parsed(before), windows) != _meaning(catalog := self._parsed(after), catalog.windows):
            raise UsageError(f"{self}: the review cannot change this window and leave the rest as it is; edit the file")
        check(catalog.windows)
        self._write(after)
        self.edits.append(Edit(before, after, old, new and catalog.windows[number]))

    def undo(self) -> Edit:
        if not self.edits:
            raise UsageError("nothing has been saved that could be undone")
        self.require_unchanged()
        if self.seen != self.edits[-1].after:
            raise ConflictError(
                f"{self} has been edited since that change, so Undo would lose text; use the list of saved windows"
            )
        self._write(self.edits[-1].before)
        return self.edits.pop()

    def _write(self, data: bytes) -> None:
        tag = self._folder.tag(self._key)
        self.require_unchanged()  # again, since the checks can take seconds
        if self._folder.remote:
            self._folder.write_if(self._key, data, tag)
        elif self.seen is not None and not os.access(self.location, os.W_OK):
            raise UsageError(f"{self} is write-protected")
        else:
            attempt(self.location, lambda: disk.write_files([(self.location, data)], durable=True, keep_modes=True))
        self._adopt(data)
