"""`dpqc demo`: a simulated campaign, written as radar files and run through everything."""

import gzip
from collections.abc import Iterator
from datetime import datetime, timedelta
from typing import Any

import numpy as np

from ..files.storage import Folder, PathLike
from ..model.errors import UsageError
from ..model.host import thread_warnings
from ..model.volume import Volume
from ..run.reprocessing import reprocess
from ..run.runner import Summary
from ..workers.clusters import Compute
from ..workers.dispatch import Progress
from .gauges import gauge_table
from .simulation import MELTING_LEVEL_KM, RADARS, simulate_volume

START = datetime(2024, 6, 1, 18)
_MARKER = "SIMULATED.txt"
_NOTICE = "All data in this folder are simulated by `dpqc demo`. No radar measured them.\n"
_CATALOG = """\
title = "A simulated campaign"
soundings = "melting_levels.csv"

[[sources]]
url = "radar/{site}/*"
sites = ["SIMA", "SIMB"]

# The daily review found a spike above the QC height, and drew a sector round it.
[[windows]]
sites = ["SIMA"]
start = "2024-06-01 18:10"
settings.sectors = [{ azimuth = [139, 142] }]
"""


def simulated_campaign() -> Iterator[tuple[Volume, list[np.ndarray]]]:
    """Each volume with its truth."""
    for radar in RADARS:
        for step in range(4):
            yield simulate_volume(radar, START + timedelta(minutes=6 * step))
    yield simulate_volume(RADARS[0], START + timedelta(minutes=4), rhi_azimuth=40.0, rays=150)


def run_demo(
    output: PathLike, workers: int | None = None, progress: Progress | None = None
) -> tuple[Summary, dict[str, str]]:
    """Returns the run's summary, and where each product is."""
    from ..analysis.explanation import explain
    from ..analysis.quicklook import plot_store
    from ..analysis.report import report
    from ..analysis.statistics import stats
    from ..analysis.tables import write_table
    from ..export.cfradial import encode_cfradial
    from ..export.run import export_uf
    from ..export.uf import encode_uf
    from ..products.grids import write_grid
    from ..products.point_files import write_points
    from ..products.totals import write_rain

    folder, compute = Folder(output), Compute(workers=workers)
    if folder.is_file() or (folder.names() and _MARKER not in folder.names()):
        raise UsageError(f"{folder} holds other things than a demo; choose an empty folder with -o")
    levels = f"time,melting_level_km\n{START.isoformat()},{MELTING_LEVEL_KM}\n"
    folder.write({_MARKER: _NOTICE.encode(), "catalog.toml": _CATALOG.encode(), "melting_levels.csv": levels.encode()})
    folder.write({"gauges.csv": gauge_table(RADARS[0], START).encode()})
    keys = []
    for volume, _ in simulated_campaign():
        names, stem = list(volume.sweeps[0].fields), f"radar/{volume.site}/{volume.site}_{volume.time:%Y%m%d_%H%M%S}"
        as_uf = volume.site == RADARS[0].site
        keys.append(stem + (".uf.gz" if as_uf else ".nc"))
        folder.write(
            {keys[-1]: gzip.compress(encode_uf(volume, names), 1) if as_uf else encode_cfradial(volume, names)}
        )

    names = ["radar", "catalog.toml", "demo.zarr", "uf", "plots", "explain.png", "stats.csv", "report.html"]
    _, catalog, store, uf, plots, picture, table, page = paths = [f"{folder.url}/{name}" for name in names]
    products = {
        label: f"{folder.url}/{name}"
        for label, name in (("rain totals", "rain.zarr"), ("grids", "grid.zarr"), ("values over gauges", "series.csv"))
    }
    rain, grid, series = products.values()
    with compute.start(len(keys)) as started:
        where: dict[str, Any] = {"client": started.client} if started.client else {"workers": 0}
        summary = reprocess(catalog, store, progress=progress, **where)
        summary.failed |= export_uf(store, uf, wrap_phase=True, **where).failed
        summary.failed |= plot_store(store, plots, end=START + timedelta(minutes=5), **where).failed
        where |= {"sites": RADARS[0].site, "force": True}
        summary.failed |= write_rain(store, rain, every="10min", **where).failed
        summary.failed |= write_grid(store, grid, heights_m=[1000, 2000, 3000, 4000], **where).failed
        with thread_warnings("ignore"):  # the totals have warned of the same
            points = write_points(store, f"{folder.url}/gauges.csv", series, **where)
        summary.failed |= points.failed
    explain(f"{folder.url}/{keys[0]}", picture, soundings=f"{folder.url}/melting_levels.csv", dpi=100)
    write_table(stats(store, "site"), table)
    report(store, page, gauges=points.gauges, rain_map=f"{folder.url}/rain_map.png")
    labels = (
        "radar files",
        "catalog",
        "store",
        "UF and parameter files",
        "quick-looks",
        "each test's effect",
        "statistics",
        "report",
    )
    return summary, dict(zip(labels, paths, strict=True)) | products
