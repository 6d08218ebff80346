import numpy as np
import pytest
import xradar
from support import assert_plain_xarray_agrees, assert_same_stores, real_file

from dpqc_dask import (
    DpqcError,
    Settings,
    apply_qc,
    ingest,
    open_campaign,
    open_store,
    open_volume,
    read_volume,
    reprocess,
    stats,
    store_status,
    verify_store,
    write_store,
)

PATH = "SIMA/ppi_500m"


def stack_in(store):
    return open_store(store)[PATH].to_dataset()


def assert_as_a_run(ours, theirs):
    assert_same_stores(ours, theirs)
    assert stats(ours, "elevation").equals(stats(theirs, "elevation"))
    assert verify_store(ours, workers=0).whole


@pytest.mark.parametrize(
    "making",
    [
        lambda series, _: apply_qc(open_campaign(series)),
        lambda series, _: apply_qc(open_campaign(series))[PATH].to_dataset().compute(),
        lambda _, store: open_store(store),
        lambda _, store: stack_in(store).compute(),
    ],
)
def test_what_is_not_edited_gives_the_store_of_a_run(making, series, filled_store, tmp_path):
    assert write_store(making(series, filled_store), tmp_path / "ours", workers=0).processed == 6
    assert_as_a_run(tmp_path / "ours", filled_store)
    assert reprocess(series, tmp_path / "ours", workers=0).up_to_date == 6


def test_slices_of_time_resume_on_workers(series, store, client, tmp_path):
    settings = Settings(profile="enhanced")
    stack = apply_qc(open_campaign(series), settings)[PATH].to_dataset()
    assert write_store(stack.isel(time=[0, 5]), store, client=client).processed == 2
    assert write_store(stack.isel(time=1), store, workers=0).processed == 1
    summary = write_store(stack, store, client=client)
    assert (summary.processed, summary.up_to_date) == (3, 3)
    reprocess(series, tmp_path / "run", settings, workers=0)
    assert_as_a_run(store, tmp_path / "run")


def test_edits_are_written_and_recorded(series, filled_store, client, tmp_path):
    stack, target = stack_in(filled_store), tmp_path / "edited"
    stack["CZ"] = stack["CZ"].fillna(-5) + 1.5  # also where the flags say that a gate is removed
    stack["RR"] = (10 ** (stack["CZ"] / 10) / 300).assign_attrs(units="mm/h")
    assert write_store(stack, target, client=client).processed == 6
    back = stack_in(target)
    np.testing.assert_allclose(back["CZ"], stack["CZ"], atol=0.006)
    np.testing.assert_array_equal(back["RR"], stack["RR"])
    assert store_status(target)["sites"]["SIMA"]["edits"] == {"changed: CZ": 6, "added: RR": 6}
    assert_plain_xarray_agrees(target)
    assert write_store(stack, target, workers=0).up_to_date == 6
    assert reprocess(series, target, workers=0, force=True).processed == 6
    assert_as_a_run(target, filled_store)


def test_an_edit_in_place_to_one_volume_marks_that_one(series, store):
    stack = apply_qc(open_campaign(series))[PATH].to_dataset()
    stack["DR"][2, 0, 0, :] = 1.0
    write_store(stack, store, workers=0)
    assert stack_in(store)["edited"].values.tolist() == ["", "", "changed: DR", "", "", ""]


def test_swapped_times_do_not_pass_for_untouched(series, store):
    stack = apply_qc(open_campaign(series))[PATH].to_dataset()
    swapped = stack.assign(ZT=(stack["DZ"].dims, stack["DZ"].data[::-1]))
    write_store(swapped, store, workers=0)
    np.testing.assert_allclose(stack_in(store)["ZT"], stack["DZ"].values[::-1], atol=0.006)


@pytest.mark.parametrize(
    ("cut", "said"),
    [
        (lambda s: s.isel(sweep=[1]), "sweeps are left out"),
        (lambda s: s.isel(range=slice(10, 60, 2)), "rays or gates are left out"),
        (lambda s: s[["CZ", "qc_flags"]], "left out: DR"),
        (lambda s: s.where(s["CZ"] > 25), "changed: CZ"),
    ],
)
def test_any_slice(cut, said, filled_store, tmp_path):
    part = cut(stack_in(filled_store).isel(time=[1, 4]))
    assert not write_store(part, tmp_path / "part").failed
    (back,) = open_store(tmp_path / "part")["SIMA"].children.values()
    np.testing.assert_array_equal(back["CZ"], part["CZ"])
    np.testing.assert_array_equal(back["range"], part["range"])
    assert said in back["edited"].values[0]


def test_a_slice_does_not_replace_the_whole_unless_forced(filled_store):
    part = stack_in(filled_store).isel(time=[0], sweep=[0]).compute()
    assert "force=True replaces it" in next(iter(write_store(part, filled_store).failed.values()))
    assert stack_in(filled_store)["n_sweeps"][0] == 2
    assert write_store(part, filled_store, force=True).processed == 1


def test_a_value_beyond_the_packing_is_refused(filled_store, tmp_path):
    stack = stack_in(filled_store).isel(time=[0])
    assert "CZ reaches" in next(
        iter(write_store(stack.assign(CZ=10 ** (stack["CZ"] / 10)), tmp_path / "z").failed.values())
    )
    with pytest.raises(DpqcError, match="no time"):
        write_store(stack[["CZ"]].mean("time"), tmp_path / "z")


def test_stacks_without_qc_make_a_raw_store(series, tmp_path):
    write_store(open_campaign(series), tmp_path / "ours", workers=0)
    ingest(series, tmp_path / "theirs", workers=0)
    assert_same_stores(tmp_path / "ours", tmp_path / "theirs")


@pytest.mark.parametrize("prefix", ["cor-main", "KLBB"])
def test_a_single_real_volume(prefix, store, tmp_path):
    reprocess(real_file(prefix), tmp_path / "run", workers=0)
    write_store(apply_qc(read_volume(real_file(prefix))), store)
    assert reprocess(real_file(prefix), store, workers=0).up_to_date == 1
    assert stats(store).equals(stats(tmp_path / "run"))


def test_a_volume_from_a_store_and_one_from_xradar(filled_store, tmp_path):
    time = stack_in(filled_store)["time"][0]
    write_store(open_volume(filled_store, "SIMA", time), tmp_path / "one")
    assert stack_in(tmp_path / "one")["edited"].item() == ""
    tree = apply_qc(xradar.io.open_iris_datatree(str(real_file("cor-main"))))
    tree.attrs["site"] = "COR"
    assert write_store(tree, tmp_path / "other").processed == 1
    (back,) = open_store(tmp_path / "other")["COR"].children.values()
    assert "could not be compared" in back["edited"].item()
    np.testing.assert_array_equal(back["qc_flags"][0, 0], tree["sweep_0/qc_flags"])
