"""The strip of thumbnails, and the marks on what has been seen."""

from typing import Any

import numpy as np

from ..model.errors import UsageError
from .index import SiteIndex
from .pictures import thumbnail
from .requests import Marking, Place, Stretch, View
from .saving import Desk


class Strip:
    """The thumbnails. The page calls the public methods."""

    def __init__(self, desk: Desk) -> None:
        self.desk = desk

    def _seen(self, index: SiteIndex) -> np.ndarray:
        return np.isin(index.keys, self.desk.seen.volumes(index.site))

    def strip(self, stretch: Stretch) -> dict[str, Any]:
        index = self.desk.site(stretch.site)
        seen, places = self._seen(index), range(len(index))[stretch.first : stretch.first + stretch.count]
        volumes = [index.address(place) | {"place": place, "seen": bool(seen[place])} for place in places]
        return {"volumes": volumes, "seen": int(seen.sum()), "problem": self.desk.seen.problem}

    def thumbnail(self, view: View) -> dict[str, Any]:
        """The stored CZ, at the view's elevation and zoom."""
        index = self.desk.site(view.site)
        entry = index.entry(index.nearest(view.time, view.twin))
        volume = entry.stored.load(self.desk.store, ["CZ"], [entry.sweep_number(None, view.angle)], entry.rows)
        return thumbnail(volume, view.section if volume.sweeps[0].grid.mode == "rhi" else view.map, view.size)

    def mark(self, marking: Marking) -> None:
        if marking.finding:  # a failed file may have a site that the store lacks, or none
            self.desk.seen.add(marking.site, marking.finding)
        else:
            index = self.desk.site(marking.site)
            self.desk.seen.add(index.site, int(index.keys[index.nearest(marking.time, marking.twin)]))

    def forget(self, place: Place) -> None:
        self.desk.seen.forget(self.desk.site(place.site).site)

    def unseen(self, place: Place) -> dict[str, Any]:
        """The next volume of the site that has no mark. After the last one, it goes on from the first."""
        index = self.desk.site(place.site)
        if not (unseen := np.flatnonzero(~self._seen(index))).size:
            raise UsageError(f"You have seen every volume of {index.site}.")
        later = np.searchsorted(unseen, index.nearest(place.time, place.twin), "right")
        return index.address(int(unseen[later % unseen.size]))
