"""The gates of a sweep without reflectivity are no echo."""

from dataclasses import replace

import numpy as np
import pytest
from support import real_file, small_volume

from dpqc_dask import DpqcWarning, open_store, reprocess, stats, whatif
from dpqc_dask.analysis.report import _overview
from dpqc_dask.export.cfradial import encode_cfradial
from dpqc_dask.files.storage import Folder
from dpqc_dask.model.selection import Selection


def echo_of(table):
    return table[~table["test"].isin(["no_echo", "restored"])]["gates"].sum()


def test_every_count_leaves_them_out(tmp_path):
    source, store, echo = real_file("ukche"), tmp_path / "out.zarr", 332_759 - 332_640
    summary = reprocess(source, store, workers=0)
    stacks = [leaf.to_dataset() for leaf in open_store(store).leaves]
    assert summary.echo_gates == echo
    assert summary.kept_gates == sum(int(stack["CZ"].count()) for stack in stacks)
    assert echo_of(stats(store)) == echo_of(stats(store, by="elevation")) == echo
    assert echo_of(stats(open_store(store), workers=0)) == echo
    for names in (["CZ", "qc_flags"], ["skipped_tests", "qc_flags"]):
        assert sum(echo_of(stats(stack[names], workers=0)) for stack in stacks) == echo
    with pytest.warns(DpqcWarning, match="neither CZ nor skipped_tests"):
        stats(stacks[0][["qc_flags"]], workers=0)
    varied = whatif(source, "rh.min=0.7", workers=0)
    assert echo_of(varied[varied["variant"] == "base"]) == echo
    assert _overview(Folder(store), Selection()).volumes["echo"].sum() == echo


@pytest.mark.parametrize(
    ("name", "overrides"), [("DZ", []), ("CZ", []), ("DZ", ["cz.enabled=false", "no_echo.enabled=false"])]
)
def test_the_sweep_beside_them_counts(tmp_path, name, overrides):
    volume = small_volume()
    first, second = volume.sweeps
    velocity = np.where(np.isnan(first.values("DZ")), np.nan, first.values("VR"))
    volume.sweeps = [
        replace(first, fields={name: first.values("DZ"), "VR": velocity}),
        replace(second, fields={"VR": second.values("VR")}),
    ]
    (tmp_path / "in.nc").write_bytes(encode_cfradial(volume, [name, "VR"]))
    summary = reprocess(tmp_path / "in.nc", tmp_path / "out.zarr", overrides=overrides, workers=0)
    assert summary.echo_gates == echo_of(stats(tmp_path / "out.zarr")) == np.isfinite(first.values("DZ")).sum()
