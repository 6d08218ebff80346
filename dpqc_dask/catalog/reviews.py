"""The review files that a store knows of, whose windows every run into it uses."""

import json
import os
import re
from dataclasses import asdict, dataclass, field
from typing import Any

from ..files.storage import Folder, Options, PathLike, absolute, is_remote
from ..model.errors import StoreError, UsageError, redact
from ..model.text import blaming
from ..store.layout import PRIVATE
from .plan import Plan
from .toml import Window, load_catalog

_RECORD = f"{PRIVATE}/review.json"
AS_STORED = "as the store has it"  # the note of the windows in a new catalog that only repeat what the run was given
Saved = dict[str, dict[str, list[Any]]]  # by a window's text and key, the values that it replaced


@dataclass
class Review:
    location: str
    from_store: str = ""  # its path from a local store, for when both are moved
    saved: Saved = field(default_factory=dict)

    def places(self, store: Folder) -> list[str]:
        moved = self.from_store and not store.remote and os.path.normpath(f"{store.url}/{self.from_store}")
        return [place for place in (moved, self.location) if place]


def default_location(store: Folder) -> str:
    """Beside a local store, or for a remote one in the current folder."""
    stem = re.sub(r"\.zarr$", "", store.url, flags=re.IGNORECASE)
    return absolute((stem.rpartition("/")[2] if store.remote else stem) + ".review.toml")


def known_reviews(store: Folder) -> list[Review]:
    try:
        return [Review(**entry) for entry in json.loads(store.read(_RECORD) or b"[]")]
    except (ValueError, TypeError):
        raise StoreError(f"{store}/{_RECORD} is damaged; delete it, and name the review file with --review") from None


def _located(store: Folder, location: str, review: Review | None = None) -> Review:
    local = not (store.remote or is_remote(location))
    relative = os.path.relpath(location, os.path.realpath(store.url)) if local else ""
    return Review(redact(location), relative, review.saved if review else {})


def _write(store: Folder, reviews: list[Review]) -> None:
    store.write({_RECORD: json.dumps(list(map(asdict, reviews)), indent=1).encode()}, durable=True)


def _review_at(store: Folder, reviews: list[Review], location: str) -> Review | None:
    return next((review for review in reviews if redact(location) in review.places(store)), None)


def replaced_values(store: Folder, location: str) -> Saved:
    review = _review_at(store, known_reviews(store), location)
    return review.saved if review else {}


def remember(store: Folder, location: str, windows: list[Window], saved: Saved | None = None) -> None:
    """After a change to a review file. Without `saved`, the record of what its windows replaced stays."""
    reviews = known_reviews(store)
    earlier = _review_at(store, reviews, location)
    review, texts = _located(store, location, earlier), {window.model_dump_json() for window in windows}
    review.saved = {text: own for text, own in (review.saved if saved is None else saved).items() if text in texts}
    _write(store, [*(other for other in reviews if other is not earlier), review])


def _exists(location: str, options: Options) -> bool:
    if not is_remote(location):
        return Folder(location).is_file()
    folder, _, name = location.rpartition("/")
    return Folder(folder, options).size(name) is not None


def found_at(store: Folder, review: Review) -> str | None:
    return next((place for place in review.places(store) if _exists(place, store.options)), None)


def add_reviews(store: Folder, plans: list[Plan], given: PathLike | bool) -> dict[str, int]:
    """Add the windows of the store's review files, or of the given one, to the plans. Returns how many each added."""
    if given is False:
        return {}
    reviews, added = known_reviews(store), {}
    saved = {text: values for review in reviews for text, values in review.saved.items()}
    if given is not True:
        reviews = [Review(absolute(given))]
    elif not reviews and not store.remote and Folder(default_location(store)).is_file():
        reviews = [Review(default_location(store))]  # a review by a release that kept no record
    for review in reviews:
        if (location := found_at(store, review)) is None:
            if given is not True:
                raise UsageError(f"{redact(review.location)}: no such file")
            if all(review.saved.keys() <= {window.model_dump_json() for window in plan.windows} for plan in plans):
                continue
            raise UsageError(
                f"{store} was reviewed into {review.location}, which is gone. Name its new place with --review FILE, "
                f"or run without the reviewed work with --no-review. Deleting {store}/{_RECORD} forgets it for good"
            )
        windows = [window for window in load_catalog(location, store.options).windows if window.note != AS_STORED]
        for plan in plans:
            if new := [window for window in windows if window not in plan.windows]:
                added[redact(location)] = len(new)
                with blaming(redact(location)):
                    plan.add_windows(new)
    for plan in plans:
        plan.yield_to_review({n: saved[t] for n, w in enumerate(plan.windows) if (t := w.model_dump_json()) in saved})
    return added


def adopt(store: Folder, given: PathLike) -> None:
    """Make that file the store's one review file."""
    saved = {text: values for review in known_reviews(store) for text, values in review.saved.items()}
    location = absolute(given)
    _write(
        store, [_located(store, location if is_remote(location) else os.path.realpath(location), Review("", "", saved))]
    )
