"""Rainbow 5 volumes, PPIs and RHIs: an XML header, and then the numbered blobs that it refers to."""

import math
import re
import zlib
from collections.abc import Mapping
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from ..model.errors import ReadError
from ..model.volume import Coded, Gates, Grid, Identity, Sweep, Volume
from .geometry import middle_angles, placeholder, signed
from .hdf import typical
from .limits import Allowance, check_shapes
from .naming import chosen_names

_LONGEST_XML = 8 << 20
_BLOB_TAG = re.compile(rb"<BLOB\s([^>]{0,200})>\r?\n")
_BLOB_ATTRIBUTE = re.compile(rb'(\w+)="([^"]*)"')


def read_rainbow(data: bytes, custom: Mapping[str, str], allowance: Allowance, *, with_gates: bool) -> Volume:
    end = data.find(b"</volume>", 0, _LONGEST_XML)
    try:
        header = ElementTree.fromstring(data[: end + 9].decode("latin-1").lstrip())
    except ElementTree.ParseError:
        raise ReadError("the header of the Rainbow file is corrupt or ends early") from None
    scan, slices = header.find("scan"), header.findall("scan/slice")
    if header.get("type") not in ("vol", "azi", "ele") or scan is None:
        raise ReadError(f"the Rainbow file is of type '{header.get('type')}', not a volume, PPI or RHI")
    check_shapes([(0, 0)] * len(slices))
    sensor = next(iter(header.findall("sensorinfo") + header.findall("radarinfo")), header)
    latitude, longitude, altitude, wavelength, beam_width = (
        typical(sensor.findtext(key) or sensor.get(key, "nan")) for key in ("lat", "lon", "alt", "wavelen", "beamwidth")
    )
    # The name is often the maker's, so the ID comes first.
    volume = Volume(
        sensor.get("id") or sensor.get("name") or sensor.findtext("name") or "", "rainbow", [],
        latitude=latitude, longitude=longitude, altitude=altitude, wavelength=wavelength,
        beam_width_h=beam_width, beam_width_v=beam_width, scan_name=scan.get("name", ""),
    )  # fmt: skip
    blobs = _Blobs(data, end, allowance)
    for number, own in enumerate(slices, 1):
        if (recorded := own.find("slicedata")) is None or recorded.find("rawdata") is None:
            volume.partial = True  # it was planned, but not scanned
            continue
        # What a slice leaves out is as in the first, or in the scan's parameters.
        given = {tag.tag: tag for group in (*scan.findall("pargroup"), slices[0], own) for tag in group}
        piece = _Slice(number, given, recorded, blobs)
        if sweep := piece.sweep(volume, "rhi" if header.get("type") == "ele" else "ppi", custom, with_gates):
            volume.sweeps.append(sweep)
    volume.identity = Identity(f"rainbow {volume.site} {volume.scan_name} {scan.get('date')} {scan.get('time')}")
    return volume


class _Blobs:
    def __init__(self, data: bytes, position: int, allowance: Allowance) -> None:
        self.allowance = allowance
        self.packed: dict[str, tuple[memoryview, bytes]] = {}
        while tag := _BLOB_TAG.search(data, position):
            attrs = dict(_BLOB_ATTRIBUTE.findall(tag.group(1)))
            position = tag.end() + max(int(attrs[b"size"]), 0)
            if position <= len(data):
                contents = memoryview(data)[tag.end() : position]
                self.packed[attrs[b"blobid"].decode()] = contents, attrs.get(b"compression", b"none")

    def require(self, tag: Element) -> tuple[memoryview, bytes]:
        if (blob := self.packed.get(tag.get("blobid", ""))) is None:
            raise ReadError(f"the Rainbow file ends early, or lacks its blob {tag.get('blobid')}")
        return blob

    def codes(self, tag: Element, shape: tuple[int, ...]) -> np.ndarray:
        (packed, compression), label = self.require(tag), f"blob {tag.get('blobid')} of the Rainbow file"
        if (depth := tag.get("depth")) not in ("8", "16", "32"):
            raise ReadError(f"{label} has values of {depth} bits, and we read only 8, 16 and 32")
        self.allowance.take(shape)
        width = int(depth) // 8
        size, contents = width * math.prod(shape), bytes(packed)
        if compression == b"qt":  # zlib, after four bytes of length
            inflater = zlib.decompressobj()
            try:
                contents = inflater.decompress(packed[4:], size + 1)
            except zlib.error:
                raise ReadError(f"{label} is corrupt") from None
            if len(contents) <= size and not inflater.eof:
                raise ReadError(f"{label} is corrupt")
        elif compression not in (b"none", b""):
            raise ReadError(f"{label} has the compression '{compression.decode('latin-1')}', which we do not know")
        if len(contents) != size:
            raise ReadError(f"{label} does not hold the {' by '.join(map(str, shape))} values that its header declares")
        return np.frombuffer(contents, f">u{width}").astype(f"u{width}").reshape(shape)


class _Slice:
    """One sweep's settings and data."""

    def __init__(self, number: int, given: Mapping[str, Element], recorded: Element, blobs: _Blobs) -> None:
        self.label, self.given, self.recorded, self.blobs = (
            f"slice {number} of the Rainbow file",
            given,
            recorded,
            blobs,
        )
        self.quantities = {tag.get("type", ""): tag for tag in recorded.findall("rawdata")}
        shapes = {(int(tag.get("rays", 0)), int(tag.get("bins", 0))) for tag in self.quantities.values()}
        if len(shapes) > 1:
            raise ReadError(f"the quantities in {self.label} are not all of one shape of rays by gates")
        self.rays, self.gates = shapes.pop()

    def sweep(self, volume: Volume, mode: str, custom: Mapping[str, str], with_gates: bool) -> Sweep | None:
        check_shapes([*((sweep.rays, sweep.gates) for sweep in volume.sweeps), (self.rays, self.gates)])
        if self.rays < 1 or self.gates < 1:
            return None
        for tag in self.quantities.values():
            self.blobs.require(tag)
        fields = {
            ours: self._gates(self.quantities[theirs]) if with_gates else placeholder(self.rays, self.gates)
            for ours, theirs in chosen_names(volume, dict.fromkeys(self.quantities, ""), custom).items()
        }
        fixed_angle, spacing = self._required("posangle"), 1000 * self._required("rangestep")
        start = 1000 * self._number("startrange", "start_range", default=0)
        grid = Grid(mode, round(start + spacing / 2, 4), round(spacing, 4))
        moving, step = self._moving_angles()
        steady = self._angles("startfixangle")
        if steady is None or (not steady.any() and abs(signed(np.array(fixed_angle))) > 0.1):  # not recorded
            steady = np.full(self.rays, fixed_angle)
        elif (stop := self._angles("stopfixangle")) is not None:
            steady = middle_angles(steady, stop)
        azimuth, elevation = (steady, moving) if mode == "rhi" else (moving, steady)
        times, names = self._times(step), tuple(self.quantities)
        sweep = Sweep(grid, fixed_angle, azimuth, elevation, times, self.gates, fields, source_names=names)
        sweep.prt = 1 / (self._number("highprf") or math.nan)
        sweep.pulse_width = self._number("dynpw") / 1e6 or math.nan
        velocity = self.given.get("dynv", self.quantities.get("V"))
        if velocity is not None:
            sweep.nyquist_velocity = typical(velocity.get("max", "nan"))
        return sweep

    def _number(self, *keys: str, default: float = math.nan) -> float:
        values = (typical(self.given[key].text or "nan") for key in keys if key in self.given)
        return next((value for value in values if not math.isnan(value)), default)

    def _required(self, key: str) -> float:
        if math.isnan(value := self._number(key)):
            raise ReadError(f"{self.label} gives no {key}")
        return value

    def _ray_info(self, name: str) -> np.ndarray | None:
        tag = self.recorded.find(f"rayinfo[@refid='{name}']")
        return None if tag is None else self.blobs.codes(tag, (self.rays,))

    def _angles(self, name: str) -> np.ndarray | None:
        codes = self._ray_info(name)
        return None if codes is None else codes * (360 / 256**codes.itemsize)

    def _moving_angles(self) -> tuple[np.ndarray, float]:
        """The middle of each ray, and the degrees from one to the next."""
        start, stop = self._angles("startangle"), self._angles("stopangle")
        if start is None:
            raise ReadError(f"{self.label} gives no angles for its rays")
        # The rays show which way the antenna turns: RHIs go up and down by turns, whatever antdirection says.
        measured = float(np.median(signed(np.diff(start)))) if self.rays > 1 else 0.0
        step = abs(self._number("anglestep", default=0)) or abs(measured)
        return middle_angles(start, start + math.copysign(step, measured) if stop is None else stop), step

    def _times(self, step: float) -> np.ndarray:
        attrs = self.recorded.attrib
        spelled = attrs.get("datetimehighaccuracy") or f"{attrs.get('date')}T{attrs.get('time')}"
        try:
            start = np.datetime64(spelled.removesuffix("Z"), "us")
        except ValueError:
            raise ReadError(f"{self.label} gives no valid date and time") from None
        milliseconds = self._ray_info("timestamp")
        if milliseconds is not None and milliseconds.any():
            return start + milliseconds.astype("m8[ms]")
        speed = abs(self._number("antspeed", default=0))
        seconds = (np.arange(self.rays) + 0.5) * (step / speed if speed else 0)
        return start + np.round(seconds * 1e6).astype("m8[us]")

    def _gates(self, tag: Element) -> Gates:
        """Code 0 is missing, and the others run from `min` to `max`."""
        low, high = (typical(tag.get(key, "nan")) for key in ("min", "max"))
        if not low < high:
            raise ReadError(f"{self.label} gives no range of values for its {tag.get('type')}")
        codes = self.blobs.codes(tag, (self.rays, self.gates))
        levels = 256**codes.itemsize
        step = (high - low) / (levels - 2)

        def decoded(raw: np.ndarray) -> np.ndarray:
            return np.where(raw > 0, raw * step + (low - step), np.nan).astype(np.float32)

        return decoded(codes) if codes.itemsize > 2 else Coded(codes, decoded(np.arange(levels)))
