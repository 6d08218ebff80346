"""Changing or removing one window in a catalog's text. All other text stays, and so does every comment.

tomlkit would not do: it gives a table the comments that follow it, and drops them with the table.
"""

import re
import tomllib
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from typing import Any

from ..model.text import decode_text
from ..settings.render import flattened, toml_value

LINE_END = r"\r*\n|\r"
_STRING = r'''"""(?:\\.|[^\\])*?"{3,5}|\'\'\'.*?'{3,5}|"(?:\\.|[^"\\])*"|'[^']*\''''
_TOKEN = re.compile(rf"{_STRING}|#[^\r\n]*|{LINE_END}|[\[\]{{}},]", re.DOTALL)


def line_end_of(text: str) -> str:
    return match.group() if (match := re.search(LINE_END, text)) else "\n"


def _tokens(text: str) -> Iterator[tuple[re.Match[str], int]]:
    """Each with the number of brackets that are open after it."""
    depth = 0
    for token in _TOKEN.finditer(text):
        depth += (token.group() in ("[", "{")) - (token.group() in ("]", "}"))
        yield token, depth


def _comments(text: str) -> list[str]:
    return [token.group() for token, _ in _tokens(text) if token.group().startswith("#")]


@dataclass
class _Statement:
    """A table's heading, a key with its value, or a line with neither."""

    text: str

    def __post_init__(self) -> None:
        plain = decode_text(self.text.encode(errors="replace") + b"\n\n")
        self.table, self.is_heading = tomllib.loads(plain), plain.lstrip().startswith("[")
        brackets = (token.group() for token, _ in _tokens(plain) if token.group() in ("[", "{"))
        self.is_inline_table = next(brackets, "") == "{"
        self.path: list[str] = []
        inner: Any = self.table
        while isinstance(inner, dict) and len(inner) == 1:
            key, inner = next(iter(inner.items()))
            self.path.append(key.strip().lower())


def _statements(text: str) -> list[_Statement]:
    ends = [token.end() for token, depth in _tokens(text) if not depth and token.group()[0] in "\r\n"]
    return [_Statement(text[start:end]) for start, end in zip([0, *ends], [*ends, len(text)], strict=True)]


def with_window_replaced(text: str, number: int, window: dict[str, Any] | None, changed: Collection[str]) -> str:
    """Without a `window`, the one with that number is removed. Otherwise its `changed` keys get the new values."""
    body, newline = text.removeprefix("\ufeff"), line_end_of(text)
    statements = _statements(body)
    texts = [statement.text for statement in statements]
    heading: list[str] = []
    windows, direct, nested = -1, list[int](), list[int]()
    for place, statement in enumerate(statements):
        heading = statement.path if statement.is_heading else heading
        windows += statement.is_heading and heading == ["windows"]
        if not heading and statement.path == ["windows"]:
            texts[place] = _in_inline_list(statement.text, number, window, newline)
        elif windows == number and heading[:1] == ["windows"] and statement.path:
            (direct if len(heading) == 1 else nested).append(place)
    dropped = nested if window is None or "settings" in changed else []
    if window is None:
        dropped = [*dropped, *direct]
        if direct and direct[0] and not texts[direct[0] - 1].strip():
            texts[direct[0] - 1] = ""
    for place in dropped:
        texts[place] = "".join(comment + newline for comment in _comments(texts[place]))
    if window is not None and direct:
        values = flattened({key: value for key, value in window.items() if key in changed})
        for place in direct[1:]:
            if statements[place].path[0] in changed:
                texts[place] = _rewritten(statements[place], values, newline)
        if values:
            last = texts[direct[-1]]
            texts[direct[-1]] += newline * (last[-1:] not in "\r\n")
            texts[direct[-1]] += "".join(f"{key} = {toml_value(value)}{newline}" for key, value in values.items())
    return text[: len(text) - len(body)] + "".join(texts)


def _rewritten(statement: _Statement, unwritten: dict[str, Any], newline: str) -> str:
    """With its new value, which is taken out of `unwritten`. If it has none, only its comments are left."""
    key, comments = ".".join(statement.path), _comments(statement.text)
    if statement.is_inline_table or key not in unwritten:
        return "".join(comment + newline for comment in comments)
    if [value := unwritten.pop(key)] == list(flattened(statement.table).values()):
        return statement.text
    indent = statement.text[: len(statement.text) - len(statement.text.lstrip())]
    line = "  ".join([f"{key} = {toml_value(value)}", *comments[-1:]])
    return "".join(indent + one + newline for one in (*comments[:-1], line))


def _in_inline_list(text: str, number: int, window: dict[str, Any] | None, newline: str) -> str:
    """For `windows = [{...}, {...}]`."""
    tokens = list(_tokens(text))
    start = [token.start() for token, depth in tokens if (token.group(), depth) == ("{", 2)][number]
    end = [token.end() for token, depth in tokens if (token.group(), depth) == ("}", 1)][number]
    comments, rest = "".join(f" {comment}{newline}" for comment in _comments(text[start:end])), text[end:]
    if window is None and (comma := next((one for one, _ in _tokens(rest) if one.group() == ","), None)):
        rest = rest[: comma.start()] + rest[comma.end() :]
    return text[:start] + ("" if window is None else toml_value(window)) + comments + rest
