"""Grids against Py-ART, totals and gauges against the run that wrote the store, and ten times the volumes.

All times are CPU seconds in one process, after the kernels are compiled. Parts: grids, totals, scale.
"""

import json
import shutil
import subprocess
import sys
import time
from datetime import timedelta

import numpy as np
import pyproj
from common import main, real_file, show

from dpqc_dask import Settings, open_store, open_volume, reprocess, to_grid, to_pyart, write_points, write_rain
from dpqc_dask.catalog.plan import Effective, Resolved
from dpqc_dask.files.storage import Folder
from dpqc_dask.products.samples import samples_of
from dpqc_dask.read.decode import read_file
from dpqc_dask.run.encoding import pack_volume
from dpqc_dask.store import metadata
from dpqc_dask.store.locks import Locks
from dpqc_dask.store.packed_volume import PackedVolume, Part, write_shards
from dpqc_dask.store.writer import SiteWriter

PLAIN = Settings()
WITH_RAIN = PLAIN.updated({"rain_rate.enabled": True})
STEP = timedelta(minutes=5)


def cpu(action, rounds=1):
    """The median."""
    times = []
    for _ in range(rounds):
        start = time.process_time()
        action()
        times.append(time.process_time() - start)
    return float(np.median(times))


def repeated(path, store, count, settings):
    """A store that holds the result for a real volume again every five minutes."""
    packed = pack_volume(
        read_file(path, settings), Effective(Resolved(settings)), {"source": str(path), "source_version": ""}
    )
    metadata.create(folder := Folder(store))
    site = SiteWriter(folder, packed.site, locks := Locks(folder))
    for number in range(count):
        start = packed.time + number * STEP
        own = {"time": int(np.datetime64(start, "s").astype(int)), "content_id": number + 1}
        entry = PackedVolume(packed.site, start, [Part(one.grid, one.row | own) for one in packed.parts], packed.tiles)
        write_shards(site.fence, [(entry, site.reserve(entry))])
        site.mark_written(entry)
    site.commit()
    metadata.consolidate(folder)
    locks.release(())
    return store


def run_seconds(path, store, settings):
    """For one volume, without what a run costs when it has nothing to do."""
    reprocess(path, store, settings, workers=0)
    whole = cpu(lambda: reprocess(path, store, settings, workers=0, force=True), 3)
    return whole - cpu(lambda: reprocess(path, store, settings, workers=0), 3)


def gauges(store):
    """100 places spread evenly within 100 km."""
    stack, random = next(iter(open_store(store).leaves)), np.random.default_rng(0)
    origin = (np.full(100, stack[name].values[0]) for name in ("longitude", "latitude"))
    longitude, latitude, _ = pyproj.Geod(ellps="WGS84").fwd(
        *origin, random.uniform(0, 360, 100), 100_000 * np.sqrt(random.uniform(size=100))
    )
    return {"name": [f"G{number}" for number in range(100)], "latitude": list(latitude), "longitude": list(longitude)}


def grids(work):
    from baseline import pyart

    store = repeated(real_file("KLOT20210729"), work / "klot.zarr", 6, PLAIN)
    first = open_store(store)["KLOT/ppi_250m"]["time"].values[0]
    radar, limits = to_pyart(open_volume(store, "KLOT", first)), ((1000, 16_000), *[(-125_000, 125_000)] * 2)
    radar.add_field("z", {"data": 10 ** (radar.fields["CZ"]["data"] / 10)})
    results = {}

    def theirs(fields, **options):
        grid = pyart.map.grid_from_radars(radar, (16, 251, 251), limits, fields=fields, grid_origin_alt=0.0, **options)
        results["theirs"] = grid.fields[fields[0]]["data"].filled(np.nan)

    def ours(fields, **options):
        samples_of.cache_clear()
        results["ours"] = to_grid(store, fields=fields, **options).compute(scheduler="sync")["CZ"].values[0]

    ours(["CZ"], end=first)
    for fields in (["CZ"], ["CZ", "DR", "RH", "KD"]):
        peer = cpu(lambda: theirs(fields))  # noqa: B023
        one, six = cpu(lambda: ours(fields, end=first), 3), cpu(lambda: ours(fields), 3)  # noqa: B023
        for title, own in (("the first volume", one), ("later ones", (six - one) / 5)):
            show(
                f"KLOT, {' '.join(fields)}: times faster than Py-ART, {title}",
                peer / own,
                f"{peer:.2f} s / {own:.3f} s",
            )
    theirs(["z"], roi_func="constant", constant_roi=1000.0)
    ours, peer = results["ours"], 10 * np.log10(results["theirs"])
    both = np.isfinite(ours + peer)
    show("KLOT: CZ minus Py-ART's, with a radius of 1 km in linear units: median dB", np.median((ours - peer)[both]))
    show("KLOT: the same, median of the absolute difference", np.median(abs(ours - peer)[both]))
    show("KLOT: the same, correlation", np.corrcoef(ours[both], peer[both])[0, 1], f"{both.sum():,} cells")


def totals(work):
    for prefix, count in (("KLBB", 48), ("KLOT20210729", 36), ("cor-main", 96)):
        path = real_file(prefix)
        run = count * run_seconds(path, work / f"{prefix}.run.zarr", WITH_RAIN)
        store = repeated(path, work / f"{prefix}.zarr", count, WITH_RAIN)
        table, here = gauges(store), {"workers": 0, "force": True}
        for title, action in (
            ("hourly totals", lambda: write_rain(store, work / "rain.zarr", **here)),  # noqa: B023
            ("100 gauges", lambda: write_points(store, table, work / "series.csv", **here)),  # noqa: B023
        ):
            own = cpu(lambda: (samples_of.cache_clear(), action()), 3)  # noqa: B023
            show(f"{count} of {prefix}: {title} against the run", own / run, f"{own:.2f} s / {run:.1f} s")
        shutil.rmtree(store)
    run = 24 * run_seconds(real_file("KLBB"), work / "plain.run.zarr", PLAIN)
    store = repeated(real_file("KLBB"), work / "plain.zarr", 24, PLAIN)
    own = cpu(lambda: write_rain(store, work / "rain.zarr", **here), 3)
    show("24 of KLBB without RR: hourly totals against the run", own / run, f"{own:.2f} s / {run:.1f} s")


_MEASURE = """
import json, sys, time, warnings, dpqc_dask
from dpqc_dask.products.samples import samples_of
warnings.simplefilter("ignore")
name, arguments, options, first = json.loads(sys.argv[1])
write = getattr(dpqc_dask, name)
write(*arguments, **options, end=first, workers=0, force=True)
times = []
for _ in range(3):
    samples_of.cache_clear()
    start = time.process_time()
    assert not write(*arguments, **options, workers=0, force=True).failed
    times.append(time.process_time() - start)
peak = next(line for line in open("/proc/self/status") if line.startswith("VmHWM"))
print(sorted(times)[1], int(peak.split()[1]) / 1024)
"""


def scale(work):
    stores = [repeated(real_file("cor-main"), work / f"{count}.zarr", count, WITH_RAIN) for count in (8, 80)]
    first = str(next(iter(open_store(stores[0]).leaves))["time"].values[1])
    for name, arguments, options in (
        ("write_rain", [str(work / "rain.nc")], {}),
        ("write_points", [gauges(stores[0]), str(work / "series.csv")], {}),
        ("write_grid", [str(work / "grid.zarr")], {"fields": "CZ"}),
    ):
        orders = (json.dumps([name, [str(store), *arguments], options, first]) for store in stores)
        few, many = (
            np.array(subprocess.check_output([sys.executable, "-c", _MEASURE, one]).split(), float) for one in orders
        )
        show(f"{name}, 80 volumes of Corozal against 8: time", many[0] / few[0], f"{many[0]:.2f} s / {few[0]:.2f} s")
        show(f"{name}, the same: peak memory", many[1] / few[1], f"{many[1]:.0f} MB / {few[1]:.0f} MB")


if __name__ == "__main__":
    main(grids, totals, scale)
