"""A simulated radar whose truth is known, for the demo, the tests and the skill benchmark."""

from dataclasses import dataclass
from datetime import datetime

import numpy as np

from ..model.volume import Gates, Grid, Sweep, Volume
from ..steps.beam import EARTH_KM

MELTING_LEVEL_KM = 4.2
KINDS = ("nothing", "precipitation", "insects", "clutter", "ap", "spike")
_NYQUIST = 26.0


@dataclass(frozen=True)
class SimulatedRadar:
    site: str
    latitude: float
    longitude: float
    altitude: float
    phase_period: float
    system_phase: float  # near the period, so that the phase folds in rain
    spike_azimuth: float
    seed: int


RADARS = (
    SimulatedRadar("SIMA", 36.5, -97.2, 320.0, 360.0, 335.0, 140.5, 1),
    SimulatedRadar("SIMB", -12.2, 131.0, 50.0, 180.0, 150.0, 300.5, 2),
)


def simulate_volume(
    radar: SimulatedRadar,
    time: datetime,
    elevations: tuple[float, ...] = (0.5, 1.5, 4.0),
    *,
    rhi_azimuth: float | None = None,
    rays: int = 360,
    gates: int = 600,
    gate_spacing: float = 250.0,
) -> tuple[Volume, list[np.ndarray]]:
    """A volume of PPIs or one RHI, and for each sweep the index in KINDS of what each gate shows."""
    random = np.random.default_rng([radar.seed, time.toordinal(), time.hour, time.minute])
    turn = (np.arange(rays) + 0.5) / rays
    scans = [("ppi", angle, 360 * turn, np.full(rays, angle)) for angle in elevations]
    if rhi_azimuth is not None:
        scans = [("rhi", rhi_azimuth, np.full(rays, rhi_azimuth), 0.2 + 30 * turn)]
    sweeps, truths = [], []
    for number, (mode, angle, azimuth, elevation) in enumerate(scans):
        grid = Grid(mode, gate_spacing / 2, gate_spacing)
        fields, truth = _Scene(radar, time, random, azimuth, elevation, grid.ranges(gates) / 1000).observe()
        times = np.datetime64(time, "ms") + (20_000 * (number + turn - turn[0])).astype("m8[ms]")
        sweep = Sweep(grid, angle, azimuth.astype("f4"), elevation.astype("f4"), times, gates, fields, number)
        sweep.nyquist_velocity, sweep.scan_rate, sweep.prt, sweep.pulse_width = _NYQUIST, 18.0, 1e-3, 1.6e-6
        sweeps.append(sweep)
        truths.append(truth)
    position = radar.latitude, radar.longitude, radar.altitude
    return Volume(radar.site, "simulated", sweeps, *position, 0.104, 1.0, 1.0, radar.phase_period, "simulated"), truths


def true_rain_rate(radar: SimulatedRadar, time: datetime, azimuth: np.ndarray, range_km: np.ndarray) -> np.ndarray:
    """In mm/h at these places on the ground. The simulated rain follows Z = 300 R^1.4, and above 53 dBZ is hail."""
    scene = _Scene(radar, time, np.random.default_rng(0), azimuth, np.zeros(len(azimuth)), range_km)
    return np.asarray((10 ** (np.minimum(scene.reflectivity()[0].diagonal(), 53) / 10) / 300) ** (1 / 1.4))


class _Scene:
    def __init__(
        self, radar: SimulatedRadar, time: datetime, random: np.random.Generator, azimuth: np.ndarray,
        elevation: np.ndarray, range_km: np.ndarray,
    ) -> None:  # fmt: skip
        self.radar, self.random = radar, random
        self.azimuth, self.elevation = azimuth[:, None], elevation[:, None]
        self.range = np.broadcast_to(range_km, (len(azimuth), len(range_km)))
        ground = self.range * np.cos(np.radians(self.elevation))
        self.x, self.y = ground * np.sin(np.radians(self.azimuth)), ground * np.cos(np.radians(self.azimuth))
        self.above_ground = self.range * np.sin(np.radians(self.elevation)) + self.range**2 / (2 * EARTH_KM)
        self.drift = 0.6 * time.minute  # km eastwards

    def noise(self, mean: float | np.ndarray, spread: float | np.ndarray) -> np.ndarray:
        return np.asarray(mean + spread * self.random.standard_normal(self.range.shape))

    def texture(self, seed: int, scale_km: float, moving: bool = False) -> np.ndarray:
        """A smooth field of unit variance that is the same in every volume."""
        waves = np.random.default_rng([self.radar.seed, seed]).standard_normal((12, 3))
        x = self.x - self.drift * moving
        return np.asarray(sum(np.sin((a * x + b * self.y) / scale_km + 9 * c) for a, b, c in waves) / 6**0.5)

    def reflectivity(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The true dBZ of the precipitation, how much of it is melting, and the km above the melting level."""

        def blob(east: float, north: float, size: float) -> np.ndarray:
            return np.asarray(np.exp(-((self.x - self.drift - east) ** 2 + (self.y - north) ** 2) / (2 * size**2)))

        height = self.above_ground + self.radar.altitude / 1000
        melting = np.exp(-(((height - MELTING_LEVEL_KM + 0.3) / 0.3) ** 2))
        snow = np.maximum(height - MELTING_LEVEL_KM, 0)
        core = blob(35, 45, 7) + 0.75 * blob(10, 75, 6) + 0.65 * blob(70, 15, 5)
        shield = np.minimum(1.6 * blob(45, 65, 42), 1)
        dbz = (
            -32 + 59 * shield + 31 * core + 3.5 * self.texture(1, 8, True) + 7 * melting - 4.5 * snow * (1 - core / 1.6)
        )
        return dbz, melting, snow

    def precipitation(self) -> dict[str, np.ndarray]:
        dbz, melting, snow = self.reflectivity()
        hail = np.clip((dbz - 52) / 5, 0, 1)
        kd = np.where(snow > 0, 0.05, np.minimum(10 ** ((dbz - 47) / 13), 4))
        phase = self.radar.system_phase + 2 * np.cumsum(kd, axis=1) * (self.range[0, 1] - self.range[0, 0])
        faint = np.clip((12 - dbz) / 12, 0, 1)
        dr = np.where(snow > 0, 0.3, np.clip((dbz - 15) / 16, 0.1, 3)) * (1 - hail) + melting
        return {
            "DZ": self.noise(dbz, 0.8),
            "DR": self.noise(dr, 0.25 + 0.5 * faint + hail),
            "RH": self.noise(
                0.99 - 0.09 * melting - 0.14 * hail - 0.04 * faint, 0.005 + 0.04 * (melting + hail + faint)
            ),
            "PH": self.noise(phase, 2.5 + 6 * faint + 8 * hail + 4 * melting),
        }

    def false_echo(
        self, dbz: np.ndarray, dr: tuple[float, float], rh: tuple[float, float], phase_spread: float
    ) -> dict[str, np.ndarray]:
        phase = self.noise(self.radar.system_phase, phase_spread)
        return {"DZ": dbz, "DR": self.noise(*dr), "RH": self.noise(*rh), "PH": phase}

    def observe(self) -> tuple[dict[str, Gates], np.ndarray]:
        """Each gate shows whichever echo is strongest there."""
        low = np.exp(-((self.elevation / 1.2) ** 2))
        ducted = np.exp(-((self.x + 70) ** 2 + (self.y + 50) ** 2) / 900) * low
        floor = -8 + 20 * np.log10(np.maximum(self.range, 1) / 100)
        in_spike = (abs(self.azimuth - self.radar.spike_azimuth) < 0.6) & (self.elevation < 5)
        echoes = [
            self.false_echo(floor, (0, 0), (0, 0), 0),
            self.precipitation(),
            self.false_echo(
                self.noise(15 - 16 * self.above_ground + 2 * self.texture(2, 5), 2.5), (4.5, 2), (0.72, 0.17), 20
            ),
            self.false_echo(
                self.noise(-25 + 70 * low * np.exp(-self.range / 22) + 12 * self.texture(3, 0.8), 4),
                (0.5, 3),
                (0.85, 0.12),
                45,
            ),
            self.false_echo(self.noise(-45 + 85 * ducted + 7 * self.texture(4, 2), 4), (2.5, 2.5), (0.84, 0.11), 24),
            self.false_echo(np.where(in_spike, self.noise(floor + 20, 1), -99), (0, 0.8), (0.35, 0.15), 90),
        ]
        truth = np.argmax([echo["DZ"] for echo in echoes], axis=0)
        fields = {name: np.choose(truth, [echo[name] for echo in echoes]) for name in echoes[0]}
        fields["RH"], fields["PH"] = fields["RH"].clip(0.05, 1), fields["PH"] % self.radar.phase_period
        wind = (8 + 2 * self.above_ground) * np.sin(np.radians(self.azimuth))
        still = np.isin(truth, (KINDS.index("clutter"), KINDS.index("ap")))
        fields["VR"] = (self.noise(np.where(still, 0, wind), 0.7) + _NYQUIST) % (2 * _NYQUIST) - _NYQUIST
        fields["SW"] = abs(self.noise(np.where(still, 0.4, 2), 0.5))
        return {name: np.where(truth > 0, values, np.nan).astype("f4") for name, values in fields.items()}, truth
