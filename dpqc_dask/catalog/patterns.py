"""Listing files by patterns with wildcards, variables, and fields for site and date."""

import glob
import os
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import datetime
from typing import Any

from ..files.storage import Options, absolute, attempt, filesystem, is_remote, status_of
from ..files.trees import local_entries, local_matches, remote_files
from ..model.errors import UsageError, redact, suggestion
from ..read.source import Source

_TOKEN = re.compile(r"(\$\{\w+\}|\$[A-Za-z_]\w*|\{[^{}]*\}|\*\*/?|[*?]|\[!?[^\]/]+\])")
_DATE_FIELDS = {"year": "%Y", "month": "%m", "day": "%d", "hour": "%H", "date": "%Y%m%d", "time": "%Y%m%d%H"}
_DIRECTIVES = {"Y": r"\d{4}", "j": r"\d{3}", "b": "[A-Za-z]{3}"} | dict.fromkeys("ymdHMS", r"\d\d")
_WILDCARDS = {"**/": "(?:.*/)?", "**": ".*", "*": "[^/]*", "?": "[^/]"}


class UnsetVariable(UsageError):
    pass


@dataclass(frozen=True)
class Search:
    """A folder to list, and what the rest of each path must match."""

    folder: str
    rest: re.Pattern[str]
    depth: int | None


class Pattern:
    def __init__(self, text: str, base: str = "", *, fields: bool = True) -> None:
        """A relative pattern starts at `base`. Without `fields`, only wildcards are special."""
        self.text = text
        # Each piece is (kind, text). Variables and the base are literal, whatever characters they hold.
        self.pieces: list[tuple[str, str]] = []
        for place, piece in enumerate(_TOKEN.split(text)):
            if not place % 2 or (not fields and piece[0] in "${"):
                self.pieces.append(("literal", piece))
            else:
                self.pieces.append(self._piece(piece))
        start = next(
            (piece if kind == "literal" else "" for kind, piece in self.pieces if piece or kind != "literal"), ""
        )
        if not (is_remote(start) or start.startswith(("~", "file://")) or os.path.isabs(start)):
            self.pieces.insert(0, ("literal", f"{base or os.getcwd()}/"))

    def _piece(self, token: str) -> tuple[str, str]:
        if token.startswith("$"):
            name = token.strip("${}")
            if not os.environ.get(name):
                raise UnsetVariable(f"the variable {name} is not set")
            return "literal", absolute(os.environ[name]).rstrip("/") if self.text.startswith(token) else os.environ[
                name
            ]
        if not token.startswith("{"):
            return "wildcard", token
        name, _, spelling = token[1:-1].partition(":")
        if name.lower() == "site":
            return "site", spelling
        if name.lower() not in _DATE_FIELDS:
            raise UsageError(f"unknown field '{name}' in a pattern: {suggestion(name, ['site', *_DATE_FIELDS])}")
        spelling = spelling if "%" in spelling else _DATE_FIELDS[name.lower()]
        if unknown := set(re.findall("%(.?)", spelling)) - _DIRECTIVES.keys():
            raise UsageError(f"a pattern cannot use %{unknown.pop()}; it knows %{', %'.join(_DIRECTIVES)}")
        return "date", spelling

    def uses(self, kind: str) -> bool:
        return any(own == kind for own, _ in self.pieces)

    def search(self, site: str | None = None, day: datetime | None = None) -> Search:
        """A field that is not given matches anything, and so do hours, minutes and seconds."""
        parts: list[tuple[str | None, str]] = []  # literal text, if it is that, and its expression
        for kind, text in self.pieces:
            if kind == "site" and site:
                kind, text = "literal", site.lower() if text == "lower" else site
            if kind == "literal":
                parts.append((text, re.escape(text)))
            elif kind == "wildcard":
                parts.append((None, _WILDCARDS.get(text) or _set_of(text)))
            elif kind == "site":
                parts.append((None, f"(?P<site{len(parts)}>[A-Za-z0-9_]+?)"))
            else:
                for bit in filter(None, re.split("(%.)", text)):
                    if bit[0] != "%" or (day and bit[1] not in "HMS"):
                        spelled = day.strftime(bit) if day else bit
                        parts.append((spelled, re.escape(spelled)))
                    else:
                        parts.append((None, f"(?P<{bit[1]}{len(parts)}>{_DIRECTIVES[bit[1]]})"))
        fixed = next((place for place, (literal, _) in enumerate(parts) if literal is None), len(parts))
        folder, _, stem = "".join(literal or "" for literal, _ in parts[:fixed]).rpartition("/")
        rest = re.escape(stem) + "".join(expression for _, expression in parts[fixed:])
        depth = (
            None if ".*" in rest.replace(r"\.", "") else 1 + sum((text or "").count("/") for text, _ in parts[fixed:])
        )
        if not rest or rest.endswith("/"):
            rest, depth = rest + ".*", None
        try:
            return Search(absolute(folder or "/"), re.compile(rest), depth)
        except re.error:
            raise UsageError(f"{redact(self.text)}: the brackets in this pattern are not a valid set") from None


def _set_of(brackets: str) -> str:
    return "[" + re.sub("^!", "^", re.sub(r"([\\\[])", r"\\\1", brackets[1:]))


def captured(match: re.Match[str]) -> tuple[str | None, datetime | None]:
    """The site, and the time to the hour, that a search's open fields matched."""
    found = {name.rstrip("0123456789"): text for name, text in match.groupdict().items()}
    site = found.pop("site", None)
    if not ({"Y", "y"} & found.keys() and {"d", "j"} & found.keys() and "H" in found):
        return site, None
    try:
        return site, datetime.strptime(" ".join(found.values()), " ".join(f"%{letter}" for letter in found))
    except ValueError:
        return site, None


def as_source(url: str, info: dict[str, Any], options: Options) -> Source:
    stamp = next((info[key] for key in ("ETag", "etag", "md5Hash", "mtime", "LastModified") if info.get(key)), "")
    return Source(url, info.get("size"), f"{info.get('size')}-{str(stamp).strip(chr(34))}".replace(" ", "T"), options)


def local_source(path: str) -> Source:
    try:
        status = os.stat(path)
    except OSError:  # a broken link, which fails when it is read
        return Source(path)
    return Source(path, status.st_size, f"{status.st_size}-{status.st_mtime_ns}")


def present_source(name: str, options: Options) -> Source | None:
    """A source that a store names, as it is now; None if it is gone."""
    source = Source.named(name, options)
    if is_remote(source.url):
        system, path = filesystem(source.url, options)
        try:
            found = as_source(source.url, attempt(source.url, lambda: system.info(path)), options)
        except FileNotFoundError:
            return None
    elif status_of(source.url):
        found = local_source(source.url)
    else:
        return None
    return replace(source, version=found.version) if found.version else None


def list_files(folder: str, depth: int | None, options: Options) -> list[tuple[str, Source]]:
    """Relative path and source of each file. Hidden files and Zarr stores are passed over."""
    if not is_remote(folder):
        return sorted(_walk(folder, "", depth, set()), key=lambda entry: entry[0])
    files = remote_files(folder, depth, options)
    stores = tuple(
        path.removesuffix("zarr.json") for path in files if path.endswith("/zarr.json") and path.count("/") < 4
    )
    return [
        (path, as_source(f"{folder.rstrip('/')}/{path}", info, options))
        for path, info in sorted(files.items())
        if path and "/." not in f"/{path}" and not path.endswith("/") and not path.startswith(stores)
    ]


def _walk(folder: str, prefix: str, depth: int | None, seen: set[str]) -> Iterator[tuple[str, Source]]:
    real = os.path.realpath(folder)
    if real in seen or os.path.exists(os.path.join(folder, "zarr.json")):
        return
    seen.add(real)
    for name, is_subfolder in local_entries(folder):
        if name.startswith("."):
            continue
        if not is_subfolder:
            yield prefix + name, local_source(os.path.join(folder, name))
        elif depth != 1:
            yield from _walk(os.path.join(folder, name), f"{prefix}{name}/", depth and depth - 1, seen)


def matches(search: Search, files: list[tuple[str, Source]]) -> Iterator[tuple[re.Match[str], Source]]:
    return ((match, source) for path, source in files if (match := search.rest.fullmatch(path)))


def _local_files(path: str) -> list[Source]:
    path = os.path.abspath(path)
    if os.path.isdir(path):
        return [source for _, source in list_files(path, None, None)]
    return [local_source(path)]  # if it cannot be looked at, it fails with the cause when it is read


def files_at(name: str, options: Options = None) -> list[Source]:
    """The files that a file, folder, glob or URL stands for."""
    url = absolute(name)
    if not is_remote(url) and os.path.lexists(url):
        return _local_files(url)
    pattern = Pattern(name, fields=False)
    # In a web address, a question mark starts the query.
    if pattern.uses("wildcard") and not (url.startswith("http") and "*" not in url):
        search = pattern.search()
        if not is_remote(url) and search.depth is not None:
            paths = local_matches(
                os.path.join(glob.escape(os.getcwd()), os.path.expanduser(name.removeprefix("file://")))
            )
            return [source for path in paths for source in _local_files(path)]
        with_contents = Search(search.folder, re.compile(f"(?:{search.rest.pattern})(?:/.*)?"), None)
        return [source for _, source in matches(with_contents, list_files(search.folder, None, options))]
    if not is_remote(url):
        return _local_files(url) if status_of(url) else []  # which says why, if it cannot be looked at
    system, path = filesystem(url, options)
    try:
        info = attempt(url, lambda: system.info(path))
    except FileNotFoundError:
        info = {"type": "directory"}
    if info["type"] == "file" and not url.endswith("/"):
        return [as_source(url, info, options)]
    return [source for _, source in list_files(url, None, options)]
