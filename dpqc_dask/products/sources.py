"""The volumes that a product is made of, and what a product must say about them."""

import json
import math
from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from itertools import groupby
from typing import Any

from ..model.errors import UsageError, suggestion, warn
from ..model.fields import FIELDS
from ..model.text import counted, plain_key
from ..model.times import iso
from ..model.version import package_version
from ..model.volume import PPI_MODES
from ..settings import Settings
from ..settings.render import changes_from_defaults
from ..steps.rain.cautions import rain_cautions
from .beams import FLAGS, RAIN, Position
from .missing_rain import with_rain

_MOST_SETTINGS = 12
_MM_PER_HOUR = ("mmh", "mmh1", "mmhr", "mmhr1", "mmhour", "mmperhour", "")
RAIN_ATTRS = {"long_name": "rain rate", "standard_name": "rainfall_rate", "units": "mm/h"}


@dataclass(frozen=True, slots=True)
class Entry:
    """What is known of a volume before it is opened."""

    site: str
    time: datetime
    position: Position
    parts: tuple[Any, ...]  # where its source finds it
    modes: frozenset[str]
    ppis: int
    reach_m: float
    source: str = ""
    settings: str = ""
    wavelength: float = math.nan
    melting_level: float = math.nan
    content_ids: tuple[int, ...] = ()

    @property
    def name(self) -> str:
        return f"{self.site} {iso(self.time)}"


def joined(parts: Iterable[Entry]) -> list[Entry]:
    """One entry for each site and time, in that order. A parked radar gets one latitude and longitude."""
    entries: list[Entry] = []
    for _, group in groupby(sorted(parts, key=lambda one: (one.site, one.time)), lambda one: (one.site, one.time)):
        entry, *others = group
        for other in others:
            entry = replace(
                entry, parts=entry.parts + other.parts, modes=entry.modes | other.modes, ppis=entry.ppis + other.ppis,
                reach_m=max(entry.reach_m, other.reach_m), content_ids=entry.content_ids + other.content_ids,
            )  # fmt: skip
        last = entries[-1].position if entries and entries[-1].site == entry.site else entry.position
        if entry.position != last and entry.position.is_near(last):
            entry = replace(entry, position=last._replace(altitude=entry.position.altitude))
        entries.append(entry)
    return entries


def require_rate(units: str) -> None:
    if plain_key(units) not in _MM_PER_HOUR:
        raise UsageError(f"rain is summed from RR in mm/h, but these values are in {units}")


@dataclass
class Source:
    """The chosen volumes of a store or of stacks."""

    label: str
    entries: list[Entry]
    fields: dict[str, dict[str, Any]]  # with their attributes
    opener: Any  # a StoreOpener or an ArrayOpener
    whole_numbers: Collection[str] = ()  # fields of users that hold classes

    def with_modes(self, modes: Collection[str] = PPI_MODES) -> "Source":
        """Only the volumes that have sweeps of these modes, and a position."""
        entries = [entry for entry in self.entries if entry.modes & set(modes)]
        if not entries:
            held = ", ".join(sorted({mode for entry in self.entries for mode in entry.modes}))
            raise UsageError(f"{self.label}: this needs sweeps of the mode {' or '.join(modes)}, and there are {held}")
        placed = [entry for entry in entries if math.isfinite(sum(entry.position))]
        if lacking := sorted({entry.site for entry in entries if not math.isfinite(sum(entry.position))}):
            message = (
                f"{counted(len(entries) - len(placed), 'volume')} of {', '.join(lacking)} had no position; "
                "run them again with "
                "radar.latitude, radar.longitude and radar.altitude_m set"
            )
            if not placed:
                raise UsageError(f"{self.label}: {message}")
            warn(f"{message}. They are left out")
        return replace(self, entries=placed)

    @property
    def sites(self) -> list[str]:
        return list(dict.fromkeys(entry.site for entry in self.entries))

    def of_site(self, site: str) -> "Source":
        return replace(self, entries=[entry for entry in self.entries if entry.site == site])

    def require_one_site(self) -> None:
        if len(sites := self.sites) > 1:
            raise UsageError(f"{self.label} has the sites {', '.join(sites)}; choose one, as with sites='{sites[0]}'")

    def chosen_fields(
        self, fields: str | Iterable[str] | None, usual: Sequence[str] | None = None
    ) -> dict[str, dict[str, Any]]:
        """With their attributes. Without a choice, all the fields, or those of `usual` that there are."""
        if fields is None:
            names = [name for name in usual or () if name in self.fields] or list(self.fields)
        else:
            known = {name.upper(): name for name in (RAIN, *self.fields)}
            asked = [name.strip() for name in (fields.split(",") if isinstance(fields, str) else fields)]
            for name in asked or [""]:
                if name.upper() not in known:
                    raise UsageError(f"{self.label} has no field '{name}': {suggestion(name, known.values())}")
            names = [known[name.upper()] for name in asked]
        if RAIN in names:
            self.require_rain()
        return {name: self.fields.get(name, RAIN_ATTRS) for name in names}

    def require_rain(self) -> None:
        if RAIN in self.fields:
            require_rate(str(self.fields[RAIN].get("units", "")))
            if FLAGS not in self.fields:
                warn(
                    "the data have no qc_flags, so every gate without RR counts as dry, also where the beam was "
                    "blocked or clutter was removed; keep qc_flags beside RR"
                )
        elif not {"CZ", FLAGS} <= self.fields.keys():
            raise UsageError(
                f"{self.label} has no RR, nor the CZ and qc_flags to compute it from; give data that have been "
                "through dpqc run or apply_qc, with all their fields"
            )

    def warn_of_doubtful_rain(self) -> None:
        kinds = Counter(
            (one.site, one.settings, f"{one.wavelength:.3f}", math.isnan(one.melting_level))
            for one in self.entries
            if one.settings
        )
        found: dict[str, Counter[str]] = {}
        for (site, recorded, wavelength, lacks_level), count in kinds.items():
            settings = with_rain(recorded)
            cautions = rain_cautions(settings, float(wavelength), math.nan if lacks_level else 0.0, "RH" in self.fields)
            if not (settings.runs("auto") or settings.runs("no_precip")):
                cautions.append(
                    f"the QC had the {settings.profile} profile, which is likely to leave false echo that adds up to "
                    "rain on dry days; dpqc run --profile auto leaves far less"
                )
            for caution in cautions:
                found.setdefault(caution, Counter())[site] += count
        for caution, sites in found.items():
            warn(f"in {sites.total():,} of the volumes of {', '.join(sites)}, {caution}")

    def provenance(self, product: str, settings: dict[str, Any]) -> dict[str, Any]:
        """The attributes by which an output records its inputs and settings."""
        used = Counter(entry.settings for entry in self.entries if entry.settings)
        changes = [
            {"volumes": count, "changed": changes_from_defaults(Settings.recorded(text))}
            for text, count in used.most_common(_MOST_SETTINGS)
        ]
        times = [entry.time for entry in self.entries]
        return {
            "Conventions": "CF-1.8", "history": f"{product} by dpqc-dask {package_version()}", "input": self.label,
            "input_sites": " ".join(self.sites), "input_volumes": len(times), "input_first": iso(min(times)),
            "input_last": iso(max(times)), "settings": json.dumps(settings),
            "qc_settings": json.dumps(changes, default=str), "qc_settings_count": len(used),
        }  # fmt: skip


def in_field_order(fields: dict[str, dict[str, Any]]) -> dict[str, dict[str, Any]]:
    return {name: fields[name] for name in (*FIELDS, *fields) if name in fields}
