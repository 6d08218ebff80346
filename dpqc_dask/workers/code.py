"""What tells one state of the package from another, however little they differ and whatever they call themselves."""

import hashlib
from collections.abc import Iterator
from importlib import resources
from importlib.resources.abc import Traversable

_SHIPPED = (".py", ".json", ".html", ".js", ".css")
# A build adds these, so a wheel has them and its checkout does not. Only the driver reads the catalogs.
_PASSED_OVER = ("__pycache__", "catalogs")


def file_digests(folder: Traversable, prefix: str = "") -> Iterator[tuple[str, str]]:
    for entry in folder.iterdir():
        if entry.name in _PASSED_OVER or entry.name.startswith("."):
            continue
        if entry.is_dir():
            yield from file_digests(entry, f"{prefix}{entry.name}/")
        elif entry.name.endswith(_SHIPPED):
            yield prefix + entry.name, hashlib.sha256(entry.read_bytes().replace(b"\r\n", b"\n")).hexdigest()[:16]


# Taken on import, since a process keeps the code that it has loaded when the files are upgraded.
DIGESTS = dict(file_digests(resources.files(__name__.partition(".")[0])))
