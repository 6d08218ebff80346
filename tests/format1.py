"""How tests/data/format1.tar.xz was made: python tests/format1.py. A released store is never remade."""

import shutil
import tempfile
from datetime import timedelta
from pathlib import Path

import fsspec
import numpy as np
from support import START, small_volume, stacks_of, write_uf

from dpqc_dask import open_store, reprocess

ARCHIVE = Path(__file__).parent / "data" / "format1.tar.xz"


def main():
    with tempfile.TemporaryDirectory() as folder:
        work = Path(folder)
        shape = {"rays": 24, "gates": 40, "gate_spacing": 2000.0}
        write_uf(work / "in/later.uf", small_volume(START + timedelta(minutes=5), elevations=(0.5, 1.5, 0.5), **shape))
        write_uf(work / "in/rhi.uf", small_volume(site="SIMB", rhi_azimuth=40.0, **shape))
        earlier = small_volume(**shape)
        earlier.sweeps[0].ray_nyquist = np.repeat([26.0, 28.0], 12)
        earlier.sweeps[1] = small_volume(**shape | {"gate_spacing": 1000.0}).sweeps[1]
        write_uf(work / "in/earlier.uf", earlier)
        (work / "in/empty.uf").touch()
        # Sources in memory keep this machine's paths out of the store.
        fsspec.filesystem("memory").put(str(work / "in"), "/simulated", recursive=True)
        reprocess("memory://simulated/later.uf", work / "kept/store.zarr", workers=0)
        others = [f"memory://simulated/{name}.uf" for name in ("earlier", "rhi", "empty")]
        reprocess(others, work / "kept/store.zarr", overrides=["profile=enhanced"], workers=0)
        values = {
            f"{path} {name}".replace("/", "+"): variable.values.astype(
                str if variable.dtype == object else variable.dtype
            )
            for path, stack in stacks_of(open_store(work / "kept/store.zarr")).items()
            for name, variable in stack.variables.items()
        }
        np.savez(work / "kept/values.npz", **values)
        shutil.make_archive(str(ARCHIVE).removesuffix(".tar.xz"), "xztar", work / "kept")


if __name__ == "__main__":
    main()
