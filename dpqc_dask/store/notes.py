"""Notes on sources that gave no volume of their own: failures and duplicates."""

import hashlib
import json
from dataclasses import asdict, dataclass

from ..storage import Folder
from .layout import PRIVATE


@dataclass(frozen=True)
class Note:
    source: str
    version: str
    cause: str
    site: str | None = None
    time: str | None = None
    duplicate_of: str | None = None


def _folder(store: Folder) -> Folder:
    return store / f"{PRIVATE}/notes"


def _key(source: str) -> str:
    """A note per object lets runs on different sites share the folder."""
    return hashlib.sha256(source.encode()).hexdigest()[:32] + ".json"


def read_notes(store: Folder) -> dict[str, Note]:
    folder = _folder(store)
    contents = folder.each(folder.read, [key for key in folder.names() if key.endswith(".json")])
    notes = sorted((Note(**json.loads(data)) for data in contents if data), key=lambda note: note.source)
    return {note.source: note for note in notes}


def failures(store: Folder) -> list[Note]:
    return [note for note in read_notes(store).values() if note.duplicate_of is None]


def write_note(store: Folder, note: Note) -> None:
    _folder(store).write({_key(note.source): json.dumps(asdict(note)).encode()})


def delete_notes(store: Folder, sources: list[str]) -> None:
    if sources:
        _folder(store).delete(map(_key, sources))
