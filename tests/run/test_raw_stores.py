import numpy as np
import pytest
import xarray as xr
from support import (
    REAL_FOLDERS,
    assert_plain_xarray_agrees,
    assert_same_stores,
    dpqc,
    real_data,
    real_file,
    stacks_of,
)

from dpqc_dask import (
    DpqcError,
    Settings,
    apply_qc,
    export_uf,
    ingest,
    open_campaign,
    open_store,
    reprocess,
    stats,
    store_status,
    verify_store,
    whatif,
)

PROVENANCE = ("source", "source_version", "source_files")


@pytest.fixture
def raw(series, tmp_path):
    ingest(series, tmp_path / "raw.zarr", workers=0)
    return tmp_path / "raw.zarr"


def shards(store):
    """All gates and rays, as they are stored."""
    return sorted(
        (str(path.parent.relative_to(store)), hash(path.read_bytes()))
        for path in store.glob("*/*/*/c.*")
        if path.name.count(".") >= 3 and path.parent.name != "gate_counts"
    )


def test_a_run_from_a_raw_store_equals_one_from_the_real_files_on_every_gate(real_store, tmp_path):
    assert not ingest([real_data() / folder for folder in REAL_FOLDERS], tmp_path / "raw", workers=0).failed
    assert not reprocess(tmp_path / "raw", tmp_path / "qc", workers=0).failed
    assert shards(tmp_path / "qc") == shards(real_store) != []
    assert stats(tmp_path / "qc", "site").equals(stats(real_store, "site"))


def test_floats_that_the_packing_would_blur_are_kept_exactly(tmp_path):
    source = real_file("SUR210819000227")
    ingest(source, tmp_path / "raw", workers=0)
    assert list((tmp_path / "raw").glob("*/*/exact_*"))
    (ours,), (theirs,) = (stacks_of(open_campaign(inputs)).values() for inputs in (tmp_path / "raw", source))
    for name in ("DZ", "RH", "PH"):
        np.testing.assert_array_equal(ours[name], theirs[name])


def test_a_raw_store_is_plain_zarr_and_can_be_verified(raw):
    assert_plain_xarray_agrees(raw)
    assert "qc_flags" not in open_store(raw)["SIMA/ppi_500m"]
    assert store_status(raw)["raw"]
    assert verify_store(raw, workers=0).whole


def test_only_what_changed_is_redone(series, raw, store):
    assert ingest(series, raw, Settings().updated({"rh.min": 0.9}), workers=0).up_to_date == 6
    assert reprocess(raw, store, workers=0).processed == 6
    assert reprocess(raw, store, workers=0).up_to_date == 6
    assert ingest(sorted(series.iterdir())[0], raw, overrides=["max_range_km=9"], workers=0).processed == 1
    summary = reprocess(raw, store, workers=0)
    assert (summary.processed, summary.up_to_date) == (1, 5)


def test_it_is_an_input_of_whatif_open_campaign_and_catalogs(series, raw, store, tmp_path):
    table = whatif(series, "rh.min=0.7,0.9", workers=0)
    assert whatif(raw, "rh.min=0.7,0.9", workers=0).equals(table)
    (tmp_path / "raw.toml").write_text('[[sources]]\nurl = "raw.zarr"\n')
    assert reprocess(tmp_path / "raw.toml", store, workers=0).processed == 6
    assert whatif(store, "rh.min=0.7,0.9", workers=0).equals(table)
    ours, theirs = (apply_qc(open_campaign(inputs))["SIMA/ppi_500m"]["qc_flags"] for inputs in (raw, series))
    np.testing.assert_array_equal(ours, theirs)


def test_settings_of_reading_act_where_they_still_can(series, raw, tmp_path):
    changes = ["max_range_km=20", "radar.altitude_m=4000"]
    for inputs, name in ((raw, "a"), (series, "b")):
        reprocess(inputs, tmp_path / name, overrides=changes, workers=0)
    assert_same_stores(tmp_path / "a", tmp_path / "b", PROVENANCE)
    failed = reprocess(raw, tmp_path / "c", overrides=["reading.scale.PH=2"], workers=0).failed
    assert len(failed) == 6 and all("dpqc ingest" in cause for cause in failed.values())


def test_raw_and_cleaned_volumes_never_mix(series, raw, filled_store, tmp_path):
    for action, message in (
        (lambda: reprocess(series, raw, workers=0), "holds raw volumes"),
        (lambda: ingest(series, filled_store, workers=0), "holds quality controlled volumes"),
        (lambda: reprocess(filled_store, tmp_path / "again", workers=0), "so it cannot be an input"),
        (lambda: stats(raw), "has had no QC"),
    ):
        with pytest.raises(DpqcError, match=message):
            action()
    export_uf(raw, tmp_path / "uf", workers=0)
    assert "none is recorded" in next((tmp_path / "uf").rglob("*_params.txt")).read_text()


def test_the_command_on_s3(series, filled_store, s3, tmp_path):
    s3.filesystem().mkdir("ingested")
    dpqc("ingest", series, "-o", "s3://ingested/raw.zarr", "--workers", 0, "--end", "2030-01-01")
    assert reprocess("s3://ingested/raw.zarr", tmp_path / "qc", workers=0).processed == 6
    assert_same_stores(tmp_path / "qc", filled_store, PROVENANCE)
    assert xr.open_datatree("s3://ingested/raw.zarr", engine="zarr")["SIMA/ppi_500m"]["DZ"][0].notnull().any()
