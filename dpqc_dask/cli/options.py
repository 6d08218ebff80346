"""Arguments and options that several commands share."""

from dataclasses import dataclass
from typing import Annotated, Any

from typer import Argument, Option

from ..model.errors import UsageError


def _option(flag: str, metavar: str, text: str) -> Any:
    return Option(flag, metavar=metavar, help=text, show_default=False)


Inputs = Annotated[
    list[str], Argument(metavar="INPUT...", help="Files, folders, globs, URLs, catalogs, or @FILE for a list of them.")
]
Store = Annotated[str, Argument(metavar="STORE", help="A store's path or URL.")]
OutFolder = Annotated[str, Option("--output", "-o", metavar="DIR", help="A folder or URL to write to.")]
OutTable = Annotated[
    str | None, Option("--output", "-o", metavar="FILE", help="Write .csv, .parquet or .json instead of printing.")
]

SettingsFile = Annotated[str | None, _option("--settings", "FILE", "A TOML settings file or a QC parameter file.")]
Set = Annotated[
    list[str] | None,
    _option(
        "--set", "KEY=VALUE", "Change one setting, such as rh.min=0.85; may be repeated. dpqc settings lists them."
    ),
]
Profile = Annotated[
    str | None, _option("--profile", "NAME", "The set of tests: paper, enhanced or auto. [default: paper]")
]
Soundings = Annotated[
    str | None,
    _option("--soundings", "PATH", "Soundings (a file, folder or pattern), which give the melting level and winds."),
]
Calibration = Annotated[str | None, _option("--calibration", "CSV", "A table of calibration offsets by site and date.")]
ClutterMap = Annotated[
    str | None, _option("--clutter-map", "NC", "A map of fixed clutter and blocked rays, from dpqc survey.")
]
Overpasses = Annotated[
    str | None,
    _option("--overpasses", "CSV", "A table of satellite overpasses; use only the volumes close to them in time."),
]
OverpassMinutes = Annotated[
    float | None, _option("--overpass-minutes", "N", "Minutes to use before and after each overpass. [default: 5]")
]
Anon = Annotated[bool, Option("--anon", help="Read s3:// inputs without credentials.")]
Plugin = Annotated[
    list[str] | None,
    _option("--plugin", "FILE", "A Python file or module with your own tests or fields; may be repeated."),
]

Site = Annotated[list[str] | None, _option("--site", "ID", "Only these sites, such as KTLX,KINX; may be repeated.")]
Start = Annotated[
    str | None, _option("--start", "TIME", "Only from this time, such as 2013-05-20T20:00 (UTC by default).")
]
End = Annotated[str | None, _option("--end", "TIME", "Only up to this time. A date alone includes that whole day.")]
Sweeps = Annotated[str | None, _option("--sweeps", "LIST", "Only these sweeps, counted from 0, such as 0,2-4.")]
Fields = Annotated[str | None, _option("--fields", "LIST", "Only these fields, such as CZ,DR,RH.")]
MaxRange = Annotated[float | None, _option("--max-range-km", "KM", "Leave out the gates beyond this range.")]
By = Annotated[str | None, _option("--by", "LIST", "Group by site, year, month, day, hour, elevation.")]

Workers = Annotated[
    int | None, _option("--workers", "N", "How many worker processes to start; 0 does all work in this process.")
]
Scheduler = Annotated[str | None, _option("--scheduler", "ADDRESS", "Use a running dask scheduler.")]
Cluster = Annotated[
    str | None, _option("--cluster", "FILE", "Start workers as SLURM or PBS jobs, as described in this file.")
]
Timeout = Annotated[float, Option("--timeout", metavar="SECONDS", help="Give up on a volume after this time.")]
Force = Annotated[bool, Option("--force", help="Also process the volumes that are up to date.")]


@dataclass
class Selecting:
    sites: Site = None
    start: Start = None
    end: End = None


@dataclass
class Slicing(Selecting):
    sweeps: Sweeps = None
    fields: Fields = None
    max_range_km: MaxRange = None


@dataclass
class Setting:
    settings: SettingsFile = None
    overrides: Set = None
    profile: Profile = None
    plugins: Plugin = None


@dataclass
class Reading(Setting):
    soundings: Soundings = None
    clutter_map: ClutterMap = None
    anon: Anon = False


@dataclass
class Requesting(Selecting, Reading):
    calibration: Calibration = None
    overpasses: Overpasses = None
    overpass_minutes: OverpassMinutes = None


@dataclass
class Computing:
    workers: Workers = None
    scheduler: Scheduler = None
    cluster: Cluster = None
    timeout: Timeout = 300


def for_python(options: dict[str, Any]) -> dict[str, Any]:
    """The options under the names and in the forms that the functions take."""
    given = {name: value for name, value in options.items() if value is not None and name != "anon"}
    if "profile" in given:
        given["overrides"] = _with_profile(given.get("overrides", []), given.pop("profile"))
    return given | ({"source_options": {"anon": True}} if options.get("anon") else {})


def _with_profile(overrides: list[str], profile: str) -> list[str]:
    if not profile.strip():
        raise UsageError("--profile takes a name: paper, enhanced or auto")
    for assignment in overrides:
        key, _, value = assignment.lower().partition("=")
        if key.strip() == "profile" and value.strip(" '\"") != profile.strip().lower():
            raise UsageError(f"--profile {profile} contradicts --set {assignment}; give one of them")
    return [*overrides, f"profile={profile}"]


def prestart_if_local(options: dict[str, Any]) -> None:
    if options.get("workers") != 0 and not options.get("scheduler") and not options.get("cluster"):
        from ..workers.fork_server import prestart_workers

        prestart_workers()
