"""Inputs from a list: `@files.txt` stands for the lines of files.txt."""

import glob
import os
import re
from collections.abc import Iterable

from ..files.storage import Options, absolute, is_remote, read_text
from ..model.errors import UsageError, redact
from ..model.text import blaming, legible
from .toml import catalog_location

_QUOTED = re.compile(r"""(?:"([^"]*)"|'(.*)'|\u201c(.*)\u201d)[\s,;]*(?:#.*)?""")


def with_lists_read(names: Iterable[str], options: Options = None) -> list[str]:
    """A file, folder or glob whose own name begins with @ stays as it is."""
    return [
        entry
        for name in names
        for entry in (_read_list(name[1:], options, ()) if name.startswith("@") and not _exists(name) else [name])
    ]


def _exists(path: str) -> bool:
    return os.path.lexists(path) or next(glob.iglob(path), None) is not None


def _read_list(name: str, options: Options, within: tuple[str, ...]) -> list[str]:
    if not name:
        raise UsageError("write the name of a list right after the @, as in @files.txt")
    location = absolute(name)
    if location in within:
        raise UsageError(f"{redact(name)} lists itself")
    text, folder = read_text(name, options), location.rpartition("/")[0] + "/"
    entries = []
    for number, line in enumerate(text.split("\n"), 1):
        line = line.strip()
        if not line.strip(',;"') or line.startswith("#"):
            continue
        with blaming(f"{redact(name)}: line {number}"):
            spellings = _spellings(legible(line), is_remote(folder))
            if found := _located(spellings, folder):
                entries.append(found)
            elif spellings[0].startswith("@") and (inner := _located([one[1:] for one in spellings], folder)):
                entries += _read_list(inner, options, (*within, location))
            else:
                where = "" if os.path.isabs(spellings[-1]) else ", beside the list or in the working folder"
                raise UsageError(f"there is no {redact(spellings[-1])}{where}")
    if not entries:
        raise UsageError(f"{redact(name)} lists no inputs")
    return entries


def _spellings(line: str, list_is_remote: bool) -> list[str]:
    """Without quotes and comment. A file's name may hold # or end in a comma, so the whole line is tried too."""
    quoted = _QUOTED.fullmatch(line)
    name = next(filter(None, quoted.groups()), line) if quoted else re.sub(r"[\s,;]*(\s#.*)?$", "", line) or line
    if list_is_remote or is_remote(name):
        return [name]
    return [line, name, name.replace("\\", "/")]


def _located(spellings: list[str], folder: str) -> str | None:
    for name in dict.fromkeys(spellings):
        if is_remote(name):
            return None if name.startswith("@") else name
        if os.path.isabs(name) or name.startswith(("~", "file://")):
            if _exists(absolute(name)):
                return absolute(name)
        elif is_remote(folder):
            return None if name.startswith("@") else folder + name.removeprefix("./")
        elif found := _beside_or_here(name, folder):
            return found
    return None


def _beside_or_here(name: str, folder: str) -> str | None:
    """People type paths from the list's folder, but `find` and `ls` write them from the working folder."""
    beside, here = os.path.abspath(folder + name), os.path.abspath(name)
    if not os.path.lexists(beside) and any(mark in name for mark in "*?["):
        beside = os.path.abspath(glob.escape(folder) + name)
    if not _exists(beside):
        return here if _exists(name) else catalog_location(name)
    if _exists(name) and os.path.realpath(folder + name) != os.path.realpath(here):
        raise UsageError(f"{name} is both beside the list and in the working folder; write its full path")
    return beside
