"""Text files as people and spreadsheets save them: encodings, TOML and numbers."""

import codecs
import math
import re
import tomllib
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from .errors import UsageError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"), (codecs.BOM_UTF32_BE, "utf-32-be"), (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
)  # fmt: skip
_LOOKALIKES = str.maketrans({"\u00a0": " ", "\u202f": " ", "\u2212": "-", "\ufeff": None, "\x1a": None})


@contextmanager
def blaming(place: str) -> Iterator[None]:
    """Put the file, line or key in front of any complaint about it."""
    try:
        yield
    except UsageError as error:
        raise UsageError(f"{place}: {error}") from None


def text_encoding(data: bytes) -> str:
    """A byte order mark stays in the text as a character."""
    unmarked = "utf-8" if b"\0" not in data[:2] else "utf-16-be" if data[0] == 0 else "utf-16-le"
    return next((name for mark, name in _MARKS if data.startswith(mark)), unmarked)


def decode_text(data: bytes) -> str:
    # A legacy code page cannot be told from its bytes. That is harmless in comments and titles; values
    # go through `legible`.
    text = data.decode(text_encoding(data), errors="replace")
    if "\0" in text:
        raise UsageError("this is not a text file")
    return re.sub(r"\r+\n|\r", "\n", text).translate(_LOOKALIKES)


def legible(value: Any) -> Any:
    if isinstance(value, dict):
        legible([(key, item) for key, item in value.items() if key.lower() not in ("title", "note")])
    elif isinstance(value, list | tuple):
        for item in value:
            legible(item)
    elif isinstance(value, str) and "\ufffd" in value:
        raise UsageError("a value has letters in an unknown code page; save the file as UTF-8")
    return value


def parse_toml(text: str) -> dict[str, Any]:
    try:
        return dict(legible(tomllib.loads(text)))
    except tomllib.TOMLDecodeError as error:
        # The line itself is not shown, because it may hold a secret.
        place = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(place.group(1)) - 1] if place else ""
        hint = ""
        if re.search(r"=\s*-?\d+,\d", line):
            hint = "; write decimals with a point"
        elif re.search("[\u201c\u201d\u2018\u2019]", line):
            hint = "; use straight quotes"
        elif "\\" in line:
            hint = "; put a Windows path in single quotes"
        elif re.search(r"=\s*(True|False|TRUE|FALSE)\b", line):
            hint = "; write true and false in lower case"
        elif re.search(r"=\s*(\d+[/.]\d+[/.]\d|[A-Za-z])", line):
            hint = "; put text and dates in quotes"
        raise UsageError(f"not valid TOML: {error}{hint}") from None


def parse_number(cell: str) -> float:
    """A number with a decimal point or comma."""
    if re.fullmatch(r"[-+]?[1-9]\d{0,2},\d{3}", cell):
        raise UsageError(f"the comma in '{cell}' may mark decimals or thousands; write 1.5 or 1500, for example")
    try:
        number = float(cell.replace(",", "."))
    except ValueError:
        number = math.nan
    if not math.isfinite(number):
        raise UsageError(f"'{cell}' is not a number")
    return number


def plain_key(label: str) -> str:
    """A heading without its case, spaces and punctuation."""
    return re.sub(r"[^a-z0-9]", "", unicodedata.normalize("NFKD", label).lower())


_FILL = re.compile(r"9{2,}(\.9+)?|9\.99+|8{3,}|7{4,}|3276[78]|65535|214748364[78]")


def is_fill(number: float, highest_real: float = 0.0) -> bool:
    """Whether it marks a missing value, as -999 does. A positive one may be real, as a height of 999 m is."""
    if 0 <= number <= highest_real:
        return False
    return abs(number) >= 1e19 or _FILL.fullmatch(f"{abs(number):.10g}") is not None


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
