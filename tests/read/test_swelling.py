"""Small files that would take gigabytes or hours are refused alone, within a cap on memory and time."""

import bz2
import gzip
import resource
import tarfile

import h5py
import netCDF4
import numpy as np
import pytest
from support import dpqc, small_volume, uf_bytes

from dpqc_dask import read_volume, store_status
from dpqc_dask.export.cfradial import encode_cfradial


def bundle(kind):
    header = tarfile.TarInfo("KTLX20130520_120000_V06")
    header.size, header.type = 7 << 30, kind
    return bz2.compress(header.tobuf(tarfile.USTAR_FORMAT)) + bz2.compress(bytes(1 << 25)) * 224


def cfradial(path, sweeps, rays, gates):
    with netCDF4.Dataset(path, "w") as file:
        file.instrument_name = "HUGE"
        for name, size in {"sweep": sweeps, "time": sweeps * rays, "range": gates}.items():
            file.createDimension(name, size)
        columns = {
            "sweep_start_ray_index": np.arange(sweeps) * rays,
            "sweep_end_ray_index": np.arange(1, sweeps + 1) * rays - 1,
        }
        for name, values in columns.items():
            file.createVariable(name, "i4", ("sweep",), zlib=True)[:] = values
        for name in ("time", "azimuth", "elevation"):
            file.createVariable(name, "f4", ("time",), zlib=True)[:] = 1
        file["time"].units = "seconds since 2020-01-01"
        file.createVariable("range", "f4", ("range",), zlib=True)[:] = 30 * np.arange(gates)
        for name in ("DBZ", "ZDR", "RHOHV", "PHIDP", "VEL", "WIDTH"):
            file.createVariable(name, "f8", ("time", "range"), zlib=True)


def test_each_is_refused_alone(series, store):
    (series / "member.tar.bz2").write_bytes(bundle(tarfile.REGTYPE))
    (series / "header.tar.bz2").write_bytes(bundle(tarfile.XHDTYPE))
    (series / "members.gz").write_bytes(gzip.compress(b"AR2V") + gzip.compress(b"") * 1_000_000)
    cfradial(series / "sweeps.nc", 20_000, 2, 10)
    cfradial(series / "unwritten.nc", 10, 1000, 9000)
    with h5py.File(series / "unwritten.h5", "w") as file:
        file.create_group("what").attrs.update(object="PVOL", date="20200101", time="000000")
        file.create_group("dataset1/where").attrs.update(elangle=1, rscale=30)
        file.create_group("dataset1/data1/what").attrs["quantity"] = "DBZH"
        file.create_dataset("dataset1/data1/data", (9000, 11_000), "f8", chunks=True)

    def cap():
        resource.setrlimit(resource.RLIMIT_DATA, (1500 << 20,) * 2)
        resource.setrlimit(resource.RLIMIT_CPU, (60, 60))

    assert "processed 6 volumes" in dpqc("run", series, "-o", store, "--workers", 0, status=1, preexec_fn=cap).stdout
    causes = {note["source"].rsplit("/")[-1]: note["cause"] for note in store_status(store)["failed"]}
    expected = {
        "member.tar.bz2": "swells",
        "header.tar.bz2": "header of over 1 MB",
        "members.gz": "compressed members",
        "sweeps.nc": "20,000 sweeps",
        "unwritten.nc": "declares more than",
        "unwritten.h5": "declares more than",
    }
    assert causes.keys() == expected.keys()
    for name, words in expected.items():
        assert words in causes[name]


@pytest.mark.slow
def test_what_users_bring_passes(tmp_path):
    data = uf_bytes(small_volume())
    for name, pack in (("gz", gzip.compress), ("bz2", bz2.compress)):
        (tmp_path / name).write_bytes(b"".join(pack(data[at : at + 500]) for at in range(0, len(data), 500)))
        assert len(read_volume(tmp_path / name).children) == 2
    dry = small_volume(rays=720, gates=1832, gate_spacing=250.0, elevations=(0.5,))
    dry.sweeps[0].fields = {name: np.full((720, 1832), np.nan, "f4") for name in dry.sweeps[0].fields}
    dry.sweeps *= 10
    (tmp_path / "dry.nc").write_bytes(encode_cfradial(dry, list(dry.sweeps[0].fields)))
    assert len(read_volume(tmp_path / "dry.nc").children) == 10
