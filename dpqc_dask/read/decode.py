"""From the bytes of one or several files to a volume, whatever the format."""

import logging
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import combinations

import numpy as np

from ..files.storage import Options, PathLike
from ..model.errors import DpqcError, ReadError, UsageError, warn
from ..model.sites import meteoswiss_site, site_id
from ..model.volume import Volume
from .geometry import rounded_times
from .joining import joined
from .limits import Allowance, check_bytes, check_shapes
from .plausible import checked
from .services import CHUNK, identity_by_name
from .settings import ReadSettings
from .source import Source, read_sources
from .sweep_files import are_of_two_volumes
from .wrapping import FORMATS, recognise, unwrap

Files = Mapping[str, bytes]  # by the names of their sources
log = logging.getLogger(__name__)


def read_file(
    path: PathLike | Sequence[PathLike], settings: ReadSettings, options: Options = None, level2_decoder: str = "auto"
) -> Volume:
    named = [
        Source.named(one, options)
        for one in (path if isinstance(path, Sequence) and not isinstance(path, str) else [path])
    ]
    if not named:
        raise UsageError("no file was given")
    label = named[0].name + (f" and {len(named) - 1} more" if len(named) > 1 else "")
    try:
        sources = [source for one in named for source in one.contents()]
        files = read_sources(sources)
        if len(named) == 1 < len(files):
            _require_one_volume(files, settings)
        volume = checked(decode(files, settings, level2_decoder=level2_decoder), settings)
    except ReadError as error:
        raise ReadError(f"{label}: {error}") from None
    for name in volume.unmatched_names:
        warn(f"{label} has no field '{name}', so the usual names were tried")
    if volume.corrections:
        warn(f"{label} was corrected: {'; '.join(volume.corrections)}")
    return volume


def _require_one_volume(files: Files, settings: ReadSettings) -> None:
    identities = [
        identity_by_name(name) or parse(data, name, settings, with_gates=False).identity for name, data in files.items()
    ]
    known = [identity for identity in identities if identity]
    if None in identities or any(a.key != b.key or are_of_two_volumes(a, b) for a, b in combinations(known, 2)):
        raise ReadError(f"its {len(files)} files are not one volume; list those that are, or use open_campaign")


def read_outline(sources: Sequence[Source], settings: ReadSettings, site: str | None = None) -> Volume:
    """The volume's site, time and shape. Sizes are upper bounds, and its gates are not to be used."""
    from .level2_outline import END_BYTES, outline_level2

    source = sources[0]
    if len(sources) > 1:
        return decode(read_sources(sources), settings, site, with_gates=False)
    data = source.read(0, END_BYTES)
    if data.startswith(b"AR2V") and source.size:
        tail = source.read(source.size - END_BYTES) if source.size > END_BYTES else data
        with _blaming_damage("level2"):
            volume = outline_level2(data, tail, source.file_name)
        if volume:
            return _named(_tidied(volume, settings), settings, site)
    return decode({source.name: source.read() if len(data) == END_BYTES else data}, settings, site, with_gates=False)


def decode(
    files: Files,
    settings: ReadSettings,
    site: str | None = None,
    *,
    with_gates: bool = True,
    level2_decoder: str = "auto",
) -> Volume:
    """The volume with its site and time, for `checked` to go on with. `site` is for files that name none."""
    names = sorted(files)
    chunks = [CHUNK.fullmatch(_file_name(name)) for name in names]
    if all(chunks):
        if not files[names[0]].startswith(b"AR2V"):
            raise ReadError("the first chunk of this Level II volume, which ends in -001-S, is missing")
        if len({chunk.group(1) for chunk in chunks if chunk}) > 1:
            raise ReadError("these Level II chunks belong to several volumes")
        files = {names[0]: b"".join(files[name] for name in names)}
    parts = {}
    for name, data in files.items():
        try:
            parts[name] = parse(data, name, settings, with_gates=with_gates, level2_decoder=level2_decoder)
        except ReadError as error:
            raise ReadError(f"its part {_file_name(name)}: {error}" if len(files) > 1 else str(error)) from None
    if len({_file_name(name) for name in parts}) == len(parts):
        parts = {_file_name(name): part for name, part in parts.items()}
    return _named(joined(parts, settings.fields, with_gates=with_gates), settings, site)


def parse(data: bytes, name: str, settings: ReadSettings, *, with_gates: bool, level2_decoder: str = "auto") -> Volume:
    """One file as its reader gives it."""
    check_bytes(len(data))
    allowance, custom = Allowance(len(data)), settings.fields
    data, cut_short = unwrap(data)
    kind = recognise(data)
    if kind == "hdf5":
        from .hdf import hdf5_kind

        with _blaming_damage("hdf5"):
            kind = hdf5_kind(data)
    with _blaming_damage(kind):
        if kind == "level2":
            from .level2 import read_level2

            volume = read_level2(data, _file_name(name), level2_decoder)
        elif kind == "sigmet":
            from .sigmet import read_sigmet

            volume = read_sigmet(data, custom, with_gates=with_gates)
        elif kind == "uf":
            from .uf import read_uf

            volume = read_uf(data, custom, with_gates=with_gates)
        elif kind == "odim":
            from .odim import read_odim

            volume = read_odim(data, custom, allowance, with_gates=with_gates)
        elif kind == "cfradial":
            from .cfradial import read_cfradial

            masks = settings.reading.valid_range
            volume = read_cfradial(data, custom, allowance, with_gates=with_gates, valid_range=masks)
        elif kind == "rainbow":
            from .rainbow import read_rainbow

            volume = read_rainbow(data, custom, allowance, with_gates=with_gates)
        else:
            from . import vendors

            if kind == "furuno":
                volume = vendors.read_furuno(data, _file_name(name), custom, allowance, with_gates=with_gates)
            else:
                volume = vendors.read_gamic(data, custom, allowance, with_gates=with_gates)
        volume.partial |= cut_short
        return _tidied(volume, settings)


def _file_name(name: str) -> str:
    return re.split(r"[/\\]|\.(?:tar|tgz|gz|bz2)#", name)[-1]


@contextmanager
def _blaming_damage(kind: str) -> Iterator[None]:
    try:
        yield
    except (DpqcError, ImportError, MemoryError):
        raise
    except Exception as error:  # on corrupt bytes, a decoder can fail in any way
        log.debug("the %s reader failed", kind, exc_info=True)
        raise ReadError(
            f"the {FORMATS[kind]} file is corrupt, or laid out in a way that we do not know; "
            "dpqc --verbose explain FILE shows where reading stopped"
        ) from error


def _tidied(volume: Volume, settings: ReadSettings) -> Volume:
    check_shapes([(sweep.rays, sweep.gates) for sweep in volume.sweeps])
    origin = object()
    for sweep in volume.sweeps:
        sweep.time, sweep.origin = rounded_times(sweep.time, settings.reading.time_shift_s), origin
        if np.isnat(sweep.time).any():
            volume.note("rays without a time are left out")
    volume.sweeps = [sweep for sweep in volume.sweeps if not np.isnat(sweep.time).all()]
    return volume


def _named(volume: Volume, settings: ReadSettings, fallback: str | None) -> Volume:
    if not volume.sweeps:
        raise ReadError("it holds no complete ray")
    own = site_id(volume.site)
    if len(own) == 1 and not settings.radar.id:
        own = meteoswiss_site(letter := own, volume.latitude, volume.longitude)
        if not (own or fallback):
            raise ReadError(f"it names its radar by the one letter '{letter}'; set radar.id")
        volume.note(f"it names its radar by the one letter '{letter}', which stands for {own or fallback}")
    volume.site = site_id(settings.radar.id or own or fallback or "")
    if not volume.site:
        raise ReadError("it does not name its radar; set radar.id, or give its catalog source one site")
    used = [sweep for sweep in volume.sweeps if sweep.fields] or volume.sweeps
    start = min(np.nanmin(sweep.time) for sweep in used).astype("M8[s]")
    if not np.datetime64("1900") <= start < np.datetime64("2250"):
        raise ReadError(f"its time, {start}Z, cannot be right; correct it with reading.time_shift_s")
    volume.start = start.item()
    return volume
