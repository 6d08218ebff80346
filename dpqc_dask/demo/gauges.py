"""Simulated rain gauges, which measure the true rain of the simulation."""

from datetime import datetime, timedelta

import numpy as np

from .simulation import SimulatedRadar, true_rain_rate

PERIOD_MINUTES = 10


def gauge_table(radar: SimulatedRadar, start: datetime, gauges: int = 40, periods: int = 2) -> str:
    """As CSV. Most gauges lie under the rain to the north-east, and the others under false echo."""
    import pyproj

    random, wet = np.random.default_rng(radar.seed), gauges * 4 // 5
    azimuth = np.concatenate([random.uniform(0, 85, wet), random.uniform(130, 260, gauges - wet)])
    km = np.concatenate([random.uniform(40, 95, wet), random.uniform(10, 90, gauges - wet)])
    origin = np.full(gauges, radar.longitude), np.full(gauges, radar.latitude)
    longitude, latitude, _ = pyproj.Geod(ellps="WGS84").fwd(*origin, azimuth, km * 1000)
    lines = ["# Simulated gauges. Times are in UTC.", "name,latitude,longitude,start,end,rain_mm"]
    for period in range(periods):
        minutes = [start + timedelta(minutes=PERIOD_MINUTES * period + step) for step in range(PERIOD_MINUTES + 1)]
        totals = np.trapezoid([true_rain_rate(radar, time, azimuth, km) for time in minutes], dx=1 / 60, axis=0)
        lines += [
            f"G{n + 1:02},{latitude[n]:.5f},{longitude[n]:.5f},{minutes[0]},{minutes[-1]},{totals[n]:.2f}"
            for n in range(gauges)
        ]
    return "\n".join(lines) + "\n"
