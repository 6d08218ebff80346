import numpy as np
import pytest
from matplotlib.image import imread
from support import dpqc
from typer.testing import CliRunner

from dpqc_dask import reprocess
from dpqc_dask.cli import app
from dpqc_dask.errors import StoreError, UsageError

FILE, PICTURE = "sima-20130520-1200.uf", "SIMA/plots/2013/0520/SIMA_2013_0520_120000_ppi00"
RAIN = [f"{step}.enabled=true" for step in ("rain_rate", "drop_size", "hydrometeors")]


def plot(*arguments):
    return CliRunner().invoke(app, ["plot", *map(str, arguments), "--workers", "0"], catch_exceptions=False)


def test_a_radar_file_is_drawn_as_recorded_and_a_broken_one_is_named(series, tmp_path):
    (broken := tmp_path / "broken.uf").write_bytes(b"nothing of use")
    done = dpqc("plot", series / FILE, broken, "--fields", "DZ,RH", "--workers", 0, cwd=tmp_path, status=1)
    assert f"plots/{PICTURE}_raw.png" in done.stdout
    assert f"failed: {broken}" in done.stderr
    assert np.ptp(imread(tmp_path / f"plots/{PICTURE}_raw.png")[..., :3], axis=-1).mean() > 0.02


def test_a_file_with_settings_gives_the_picture_that_its_store_gives(series, store, tmp_path):
    reprocess(series / FILE, store, overrides=RAIN, workers=0)
    fields = "--fields", "RR,RM,DM,FH"
    plot(store, "-o", tmp_path / "stored", *fields)
    plot(series / FILE, "-o", tmp_path / "direct", *fields, *(part for one in RAIN for part in ("--set", one)))
    stored, direct = (imread(tmp_path / f"{name}/{PICTURE}.png")[40:] for name in ("stored", "direct"))  # no title
    np.testing.assert_array_equal(stored, direct)
    hues = np.ptp(stored[..., :3], axis=-1)
    assert all((panel[50:300, 70:360] > 0.2).mean() > 0.02 for panel in np.array_split(hues, 4, axis=1))


def test_what_cannot_be_drawn_says_why(series, store, tmp_path):
    assert "no RR, only" in plot(series / FILE, "-o", tmp_path, "--fields", "RR").output
    assert "only 0 to 1" in plot(series / FILE, "-o", tmp_path, "--sweeps", "7").output
    with pytest.raises(StoreError, match="no store here"):
        plot(store, "-o", tmp_path)
    with pytest.raises(UsageError, match="settings are for radar files"):
        plot(store, "-o", tmp_path, "--profile", "auto")
