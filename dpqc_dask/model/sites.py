"""Site IDs, and positions for files that give none."""

import hashlib
import math
import re
import runpy
import unicodedata
from functools import cache, lru_cache
from importlib.util import find_spec
from pathlib import Path

_ALIASES = {"NPOL1": "NPOL", "NPOL2": "NPOL", "KWAJ": "KPOL", "LAVA1": "KPOL"}
_LONGEST_ID = 32
_METEOSWISS = {"A": "ALBIS", "D": "DOLE", "L": "LEMA", "P": "PLAINE_MORTE", "W": "WEISSFLUH"}

# Latitude, longitude and station elevation (m) from NOAA NCEI; KPOL's from NASA GPM-GV.
POSITIONS = {
    "KAKQ": (36.98405, -77.00736, 78), "KAMX": (25.61108, -80.41267, 34),
    "KARX": (43.82278, -91.19111, 414), "KBMX": (33.17242, -86.77017, 231),
    "KBRO": (25.91600, -97.41897, 27), "KBYX": (24.59750, -81.70317, 27),
    "KCLX": (32.65553, -81.04219, 70), "KCRP": (27.78402, -97.51125, 43),
    "KDGX": (32.27994, -89.98444, 186), "KDMX": (41.73120, -93.72287, 334),
    "KDOX": (38.82577, -75.44012, 50), "KDVN": (41.61167, -90.58083, 259),
    "KEVX": (30.56503, -85.92167, 67), "KFWS": (32.57300, -97.30315, 237),
    "KGLD": (39.36694, -101.70027, 1133), "KGRK": (30.72183, -97.38294, 184),
    "KHGX": (29.47190, -95.07873, 35), "KHTX": (34.93056, -86.08361, 567),
    "KICT": (37.65444, -97.44306, 427), "KINX": (36.17513, -95.56416, 228),
    "KJAX": (30.48463, -81.70190, 49), "KJGX": (32.67568, -83.35083, 188),
    "KLCH": (30.12531, -93.21589, 42), "KLIX": (30.33667, -89.82542, 55),
    "KMLB": (28.11319, -80.65408, 45), "KMOB": (30.67944, -88.24000, 88),
    "KMPX": (44.84889, -93.56553, 336), "KSHV": (32.45083, -93.84125, 118),
    "KTBW": (27.70550, -82.40178, 37), "KTLH": (30.39758, -84.32894, 54),
    "KTLX": (35.33336, -97.27776, 390), "KTWX": (38.99695, -96.23255, 431),
    "KVNX": (36.74062, -98.12772, 383), "KVWX": (38.26025, -87.72453, 190),
    "KFSX": (34.57433, -111.19844, 2290), "KLWX": (38.97611, -77.48750, 123),
    "KRTX": (45.71504, -122.96500, 527), "KSRX": (35.29042, -94.36189, 225),
    "KPOL": (8.717956, 167.732537, float("nan")),
}  # fmt: skip


@lru_cache(1024)  # also so that millions of items share one string
def site_id(name: str) -> str:
    """A stable ID of capitals, digits and underscores; empty if the name is."""
    name = name.split("\0")[0].strip()
    unaccented = "".join(c for c in unicodedata.normalize("NFKD", name) if not unicodedata.combining(c))
    words = re.findall(r"[A-Z0-9]+", unaccented.upper())
    if len(words) > 1 and words[-1] == "RADAR":
        words.pop()
    identifier = "_".join(words)
    if len(identifier) > _LONGEST_ID or not unaccented.isascii():
        # What is cut off still has to tell two radars apart.
        digest = hashlib.sha256(name.encode(errors="replace")).hexdigest()[:6].upper()
        identifier = f"{identifier[: _LONGEST_ID - 7].rstrip('_') or 'SITE'}_{digest}"
    return _ALIASES.get(identifier, identifier)


def meteoswiss_site(letter: str, latitude: float, longitude: float) -> str:
    """The radar that MeteoSwiss calls by this letter; empty if it is none, or is not in Switzerland."""
    return _METEOSWISS.get(letter, "") if 45.5 < latitude < 48 and 5.5 < longitude < 11 else ""


def known_position(site: str, nexrad: bool) -> tuple[float, float, float]:
    """Latitude, longitude and altitude, each NaN if no table has it."""
    if site in POSITIONS:
        return POSITIONS[site]
    if nexrad and (station := _pyart_stations().get(site)):
        return station["lat"], station["lon"], station["elev"] * 0.3048 if station["elev"] > -1000 else math.nan
    return math.nan, math.nan, math.nan


@cache
def _pyart_stations() -> dict[str, dict[str, float]]:
    """A copy of our own: Py-ART takes seconds to import, and rescales its table at each look-up."""
    spec = find_spec("pyart")
    if spec is None or spec.origin is None:
        return {}
    return dict(runpy.run_path(str(Path(spec.origin).parent / "io" / "nexrad_common.py"))["NEXRAD_LOCATIONS"])
