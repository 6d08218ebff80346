import base64
from concurrent.futures import wait

import numpy as np
import pytest
from support import START, real_file, small_volume, write_uf

from dpqc_dask import apply_qc, georeference, open_store, open_volume, read_volume, reprocess, whatif
from dpqc_dask.review.requests import Counting, Drag, Locating, Place, Point, View
from dpqc_dask.review.saving import Desk
from dpqc_dask.review.viewer import Viewer


@pytest.fixture
def viewer(filled_store):
    return Viewer(Desk(filled_store))


def codes(frame, panel):
    return np.frombuffer(base64.b64decode(frame["panels"][panel]["codes"]), "u1").reshape(frame["size"][::-1])


@pytest.mark.parametrize(("prefix", "number"), [("KLBB", 0), ("KLBB", 8), ("MC3E_NPOL", 0)])
def test_pixels_and_pointer_show_the_gate_that_lies_there(prefix, number, store):
    reprocess(path := real_file(prefix), store, workers=0)
    viewer, raw = Viewer(Desk(store)), read_volume(path)
    measured, judged = (tree[f"sweep_{number}"].to_dataset() for tree in (raw, apply_qc(raw)))
    places, flags = georeference(measured.assign(raw.to_dataset().coords)), judged["qc_flags"]
    start = measured["ZT" if "ZT" in measured else "DZ"].values
    viewer.source(Place(sweep=number))
    for chosen in (flags.values == 0, (flags.values > 1) & np.isfinite(measured["RH"].values)):
        for ray, gate in np.random.default_rng(0).choice(np.argwhere(chosen & (measured["range"].values > 5e3)), 4):
            east, north, up = (float(places[name][ray, gate]) / 1000 for name in "xyz")
            x, y = (np.hypot(east, north), up) if "elevation" in measured.dims else (east, north)
            told = viewer.gate(Point(sweep=number, x=x, y=y))
            assert (told["ray"], told["gate"]) == (ray, gate)
            assert told["position"]["height_km"] == pytest.approx(up, abs=1e-3)
            assert told["values"]["RH"] == pytest.approx(float(measured["RH"][ray, gate]), abs=6e-4)
            failed = zip(flags.flag_meanings.split(), flags.flag_masks, strict=True)
            assert told["failed"] == [name for name, bit in failed if flags.values[ray, gate] & bit]
            box = x - 0.01, x + 0.01, y - 0.01, y + 0.01
            frame = viewer.view(View(sweep=number, size=(9, 9), map=box, section=box))
            assert (codes(frame, 0)[4, 4] - 1) / 254 * 80 - 10 == pytest.approx(start[ray, gate].clip(-10, 70), abs=0.2)
            assert codes(frame, 1)[4, 4] == codes(frame, 0)[4, 4] * (not told["failed"])
            assert [name for name, _ in frame["panels"][2]["keys"]] == (told["failed"] or ["kept"])[:1]


@pytest.mark.parametrize(("profile", "key", "value"), [("paper", "rh.min", 0.7), ("auto", "auto.min_score", 0.99)])
def test_a_trial_counts_what_whatif_does(series, store, profile, key, value):
    reprocess(series, store, overrides={"profile": profile}, end=START, workers=0)
    viewer = Viewer(Desk(store))
    effect = viewer.effect(Place(change={key: value}))
    base, varied = whatif(store, {key: [value]}, workers=0).query("test == 'kept'").itertuples()
    assert effect["volume"] == {"kept": base.gates, "gained": varied.gates_gained, "lost": varied.gates_lost}
    assert varied.gates != base.gates
    assert effect["rain"][1] / effect["rain"][0] == pytest.approx(varied.rain_share / base.rain_share)
    frame = viewer.view(View(change={key: value}))
    assert key in [knob["key"] for knob in frame["knobs"]]
    assert any("by the change" in name for name, _ in frame["panels"][2]["keys"])


def _arc(first, last, near, far):
    turn, km = np.radians(np.linspace(first, last, 20)), np.linspace(near, far, 20)
    return list(zip(km * np.sin(turn), km * np.cos(turn), strict=True))


@pytest.mark.parametrize(
    ("path", "azimuth", "range_km"),
    [
        (_arc(350, 380, 20, 60), [350, 20], [20, 60]),
        (_arc(20, -10, 60, 20), [350, 20], [20, 60]),
        (_arc(20, 350, 20, 60), [20, 350], [20, 60]),
        (_arc(100, 110, 50, 51), [100, 110], None),
        (_arc(140, 140, 0, 80), [138.5, 141.5], [0, 80]),
    ],
)
def test_a_drag_makes_the_sector_that_it_went_round(viewer, path, azimuth, range_km):
    sector = viewer.sector(Drag(path=path, km_per_pixel=0.5))["sector"]
    assert sector["azimuth"] == pytest.approx(azimuth, abs=0.11)
    assert sector.get("range_km") == pytest.approx(range_km, abs=0.11)


def test_a_step_in_time_keeps_the_elevation(series, store):
    write_uf(series / "other.uf", small_volume(START.replace(minute=1), elevations=(0.5, 0.9, 1.4)))
    reprocess(series, store, workers=0)
    frame = Viewer(Desk(store)).view(View(steps=1, sweep=1, angle=1.5))
    assert (frame["time"], frame["sweep"]) == ("2013-05-20T12:01:00Z", 2)


def test_a_trial_reads_the_next_source_ahead_and_mere_looking_does_not(viewer, series):
    change = {"rh.min": 0.9}
    for name, view in (("1225", View(time="2013-05-20 12:20")), ("1205", View(change=change))):
        viewer.view(view)
        wait(viewer.reading_ahead)
        (series / f"sima-20130520-{name}.uf").unlink()
    assert viewer.view(View(steps=1, change=change))["tried"]
    assert "cannot be used" in viewer.view(View(steps=5, change=change))["problem"]


def test_a_source_that_holds_other_data_now_is_not_passed_off_as_the_stored_one(viewer, series):
    volume = small_volume()
    volume.sweeps[0].fields["DZ"] += 3
    write_uf(series / "sima-20130520-1200.uf", volume)
    frame = viewer.view(View(change={"rh.min": 0.9}))
    assert not frame["tried"]
    assert "has changed since it was processed" in frame["problem"]


def test_a_volume_that_another_run_replaced_is_read_again(viewer, series, filled_store):
    assert codes(viewer.view(View()), 1).any()
    reprocess(series, filled_store, overrides=["no_precip.enabled=true"], workers=0)
    assert not codes(viewer.view(View(sweep=1)), 1).any()
    assert not open_volume(filled_store, "SIMA", START)["sweep_1"]["CZ"].notnull().any()


def test_every_real_volume_can_be_shown_and_tried(real_store):
    viewer = Viewer(desk := Desk(real_store, read_only=True))
    for index in desk.sites.values():
        for address in map(index.address, range(len(index))):
            last = viewer.view(View(**address))["sweeps"][-1]["number"]
            frame = viewer.view(View(**address, sweep=last, field="CZ", change={"no_precip.enabled": True}))
            assert (frame["time"], frame["problem"]) == (address["time"], "")
            assert not codes(frame, 1).any()


def test_a_damaged_volume_says_so_and_can_be_stepped_past(viewer, filled_store):
    (filled_store / "SIMA/ppi_500m/CZ/c.1.0.0.0").write_bytes(b"")
    damaged = viewer.view(View(steps=1))
    assert ("panels" in damaged, "dpqc verify" in damaged["problem"]) == (False, True)
    assert viewer.view(View(time=damaged["time"], steps=1))["time"] == "2013-05-20T12:10:00Z"


def test_what_a_dry_period_would_lose_comes_from_the_tables(viewer, filled_store):
    period = {"start": "2013-05-20 12:05", "end": "2013-05-20 12:10"}
    told, flags = viewer.desk.count(Counting(**period)), open_store(filled_store)["SIMA/ppi_500m"]["qc_flags"]
    assert (told["volumes"], told["kept"]) == (2, (flags[1:3] == 0).sum())
    assert told["rain"] == pytest.approx(2 / 6, abs=0.03)


@pytest.mark.parametrize(("prefix", "numbers"), [("KLBB", (0, 8)), ("KLOT20210729", (0, 4, 7, 15))])
def test_a_level2_sweep_that_is_read_alone_is_the_sweep_of_the_whole_file(real_store, prefix, numbers):
    desk, name = Desk(real_store, read_only=True), real_file(prefix).name
    index = desk.site(prefix[:4])
    entry = next(one for one in map(index.entry, range(len(index))) if one.row["source"].endswith(name))
    recorded = desk.wishes.recorded(entry.row["settings"])
    stored = entry.stored.load(desk.store, [], numbers).sweeps
    parts = [desk.sources.with_sweep(entry, recorded, sweep) for sweep in stored]
    whole = desk.sources.load(entry, recorded).to_datatree()
    for number, part in zip(numbers, parts, strict=True):
        assert len(part.sweeps) == 1
        tree = part.to_datatree()
        assert tree["sweep_0"].to_dataset().identical(whole[f"sweep_{number}"].to_dataset())
        assert tree["wavelength"] == whole["wavelength"]


def test_a_finding_of_heavy_rain_is_located_on_its_sweep(tmp_path, store):
    volume = small_volume()
    for sweep in volume.sweeps:
        sweep.fields["DZ"] = np.minimum(sweep.fields["DZ"], 30)
    fields = volume.sweeps[1].fields
    fields["DZ"][55:58, 110:130], fields["RH"][55:58, 110:130] = 50, 0.3  # at 226 degrees and 60 km
    reprocess(write_uf(tmp_path / "one.uf", volume), store, workers=0)
    found = Viewer(Desk(store)).locate(Locating(focus="heavy"))
    assert found["sweep"] == 1
    assert found["map"] == pytest.approx((-63, -23, -62, -22), abs=2)


def test_rain_fields_are_drawn_on_their_scales_and_classes_are_named(series, store):
    reprocess(series, store, overrides=["rain_rate.enabled=true", "hydrometeors.enabled=true"], end=START, workers=0)
    viewer, sweep = Viewer(Desk(store)), open_volume(store, "SIMA", START)["sweep_0"].to_dataset()
    ray, gate = np.argwhere((sweep["FH"].values == 2) & (sweep["RM"].values == 2) & (sweep["RR"].values > 3))[0]
    turn, km = np.radians(float(sweep["azimuth"][ray])), float(sweep["range"][gate]) / 1000
    x, y = km * np.sin(turn), km * np.cos(turn)
    assert viewer.gate(Point(x=x, y=y))["classes"] == {"RM": "R(Z, ZDR)", "FH": "rain"}
    close = {"size": (9, 9), "map": (x - 0.01, x + 0.01, y - 0.01, y + 0.01)}
    for change in ({}, {"dr.max": 6}):
        types, rates = (viewer.view(View(field=name, change=change, **close)) for name in ("FH", "RR"))
        assert types["panels"][2]["keys"][codes(types, 2)[4, 4] - 1][0] == "rain"
        ticks, shares = zip(*rates["panels"][2]["scale"]["ticks"], strict=True)
        read_off = np.exp(np.interp((codes(rates, 2)[4, 4] - 1) / 254, shares, np.log(ticks)))
        assert read_off == pytest.approx(float(sweep["RR"][ray, gate]), rel=0.02)
    assert rates["fields"]["RR"] == "RR: rain rate"
