"""Long series of volumes, and a store of 100,000, for the benchmarks of scale."""

import struct
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
from common import real_file

from dpqc_dask import Settings
from dpqc_dask.catalog.patterns import local_source
from dpqc_dask.catalog.plan import Plan
from dpqc_dask.demo.simulation import RADARS, simulate_volume
from dpqc_dask.export.uf import encode_uf
from dpqc_dask.files.storage import Folder
from dpqc_dask.read.decode import read_file
from dpqc_dask.run.encoding import pack_volume
from dpqc_dask.store import metadata
from dpqc_dask.store.locks import Locks
from dpqc_dask.store.packed_volume import PackedVolume, Part, write_shards
from dpqc_dask.store.writer import SiteWriter

START = datetime(2013, 1, 1)


def corozal_copies(folder, count):
    """The real Sigmet volume with the date of its sweeps rewritten, a day apart."""
    data = real_file("cor-main").read_bytes()
    folder.mkdir()
    for number in range(count):
        day = START + timedelta(days=number)
        copy = data.replace(struct.pack("<3h", 2013, 11, 25), struct.pack("<3h", day.year, day.month, day.day))
        (folder / f"{day:%Y%m%d}.raw").write_bytes(copy)
    return sorted(folder.iterdir())


def tiny_volumes(folder, count):
    folder.mkdir()
    volume, _ = simulate_volume(RADARS[0], START, (0.5,), rays=16, gates=20)
    for number in range(count):
        volume.sweeps[0].time = volume.sweeps[0].time + np.timedelta64(5, "m")
        (folder / f"{number:06}.uf").write_bytes(encode_uf(volume, list(volume.sweeps[0].fields)))
    return folder


def simulated_store(archive, store, count, name="KLBB"):
    """Tables, each row KLBB's with noise on its counts, and an empty source for each.

    Only the first volume has gates.
    """
    volume = read_file(real_file("KLBB"), Settings())
    packed = pack_volume(volume, Plan().effective("KLBB", START), {"source": "", "source_version": ""})
    folder, random = Folder(store), np.random.default_rng(0)
    metadata.create(folder)
    locks = Locks(folder)
    site = SiteWriter(folder, name, locks)
    for number in range(count):
        time = START + timedelta(minutes=5 * number)
        path = (archive or Path()) / f"{time:%Y/%m/%d}/{name}{time:%Y%m%d_%H%M%S}_V06"
        if archive:
            path.parent.mkdir(parents=True, exist_ok=True)
            path.touch()
        counts = packed.row["gate_counts"]
        row = packed.row | {
            "time": int(np.datetime64(time, "s").astype(int)),
            "content_id": number + 1,
            "stored_arrays": packed.row["stored_arrays"] * (number == 0),
            "source": str(path),
            "source_version": local_source(str(path)).version,
            "gate_counts": counts * random.uniform(0.5, 1.5, counts.shape),
        }
        entry = PackedVolume(name, time, [Part(packed.parts[0].grid, row)], packed.tiles)
        slots = site.reserve(entry)
        if number == 0:
            write_shards(site.fence, [(entry, slots)])
        site.mark_written(entry)
        if number % 2048 == 2047:
            site.commit()
    site.commit()
    metadata.consolidate(folder)
    locks.release(())
