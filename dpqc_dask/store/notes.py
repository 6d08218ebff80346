"""Notes on sources that gave no volume of their own: failures and duplicates."""

import hashlib
import json
from dataclasses import asdict, dataclass

from ..files.storage import Folder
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


def _parsed_notes(store: Folder) -> dict[str, Note | None]:
    def read(key: str) -> Note | None:
        try:
            note = Note(**json.loads(folder.read(key) or b""))
            return note if isinstance(note.cause, str) and _key(note.source) == key else None
        except (ValueError, TypeError, AttributeError):
            return None

    folder = _folder(store)
    keys = [key for key in folder.names() if key.endswith(".json")]
    return dict(zip(keys, folder.each(read, keys), strict=True))


def read_notes(store: Folder) -> dict[str, Note]:
    """Read the notes. Damaged ones are left out, so a run simply tries their sources again."""
    return {note.source: note for note in sorted(filter(None, _parsed_notes(store).values()), key=lambda n: n.source)}


def damaged_notes(store: Folder) -> list[str]:
    return [f"{PRIVATE}/notes/{key}" for key, note in _parsed_notes(store).items() if note is None]


def failures(store: Folder) -> list[Note]:
    return [note for note in read_notes(store).values() if note.duplicate_of is None]


def write_notes(store: Folder, notes: list[Note]) -> None:
    _folder(store).write({_key(note.source): json.dumps(asdict(note)).encode() for note in notes}, durable=True)


def delete_notes(store: Folder, sources: list[str]) -> None:
    if sources:
        _folder(store).delete(map(_key, sources))
