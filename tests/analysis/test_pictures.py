"""Plots, `explain` and the report."""

import re
from datetime import timedelta
from html.parser import HTMLParser

import numpy as np
import pytest
from matplotlib.image import imread
from support import START, dpqc, real_file, small_volume, write_series, write_uf

from dpqc_dask import Settings, explain, report, reprocess
from dpqc_dask.analysis.drawing import View
from dpqc_dask.files.storage import Folder
from dpqc_dask.model.errors import UsageError
from dpqc_dask.store.notes import Note, write_notes


def is_colourful(path):
    return np.ptp(imread(path)[..., :3], axis=-1).mean() > 0.002


def test_a_map_puts_gates_where_they_are():
    sweep = small_volume(rays=360).sweeps[0].with_rays(np.r_[0:100, 350:360])
    view = View.of(sweep, 0.0, np.ones((110, 200), bool), 100)
    east_50_km = 380, 570
    assert sweep.azimuth[view.ray[east_50_km]] == pytest.approx(90, abs=1)
    assert sweep.range[view.gate[east_50_km]] == pytest.approx(50_000, abs=500)
    assert (view.covered[570, 375], view.covered[190, 380]) == (True, False)  # north is in the sector, south is not


def test_plot_clutter_and_curves(series, filled_store, tmp_path):
    reprocess(
        write_uf(tmp_path / "rhi.uf", small_volume(START + timedelta(minutes=1), rhi_azimuth=40.0)),
        filled_store,
        workers=0,
    )
    dpqc("plot", filled_store, "-o", tmp_path / "out", "--end", "2013-05-20 12:01")
    dpqc("clutter", filled_store, "-o", tmp_path / "out", "--workers", 0)
    dpqc(
        "whatif",
        series,
        "--vary",
        "rh.min=0.7,0.9",
        "--vary",
        "ap.enabled=false",
        "--by",
        "site",
        "-o",
        tmp_path / "out/w.csv",
        "--workers",
        0,
    )
    pictures = sorted((tmp_path / "out").rglob("*.png"))
    assert [path.name for path in pictures] == [
        "SIMA_2013_0520_120000_ppi00.png",
        "SIMA_2013_0520_120100_rhi00.png",
        "SIMA_ppi_500m_clutter.png",
        "w.png",
    ]
    assert all(map(is_colourful, pictures))


def test_explain_gives_the_reference_counts(tmp_path):
    figure = explain(
        real_file("KLBB"),
        tmp_path / "a.png",
        Settings(unfold={"enabled": False}, sectors=[{"azimuth": [0, 0]}]),
        dpi=40,
    )
    removed = [
        int(n.replace(",", "")) for axes in figure.axes for n in re.findall(r"([\d,]+) removed", axes.get_title())
    ]
    np.testing.assert_allclose(removed, [82997, 11851, 3185, 6363, 539, 612, 0], atol=3)
    assert "QC height, 4.40 km, at 173 km range" in [
        text.get_text() for text in figure.axes[-1].get_legend().get_texts()
    ]
    assert is_colourful(tmp_path / "a.png")


@pytest.mark.slow
def test_explain_with_few_fields_and_with_all_steps(series):
    assert "skipped for lack of a field: rh" in explain(real_file("cfrad")).texts[0].get_text()
    legend = explain(min(series.iterdir()), overrides=["profile=enhanced"], sweep=1).axes[-1].get_legend()
    assert {"spike", "neighbourhood", "speckle", "restored"} < {
        text.get_text().split(":")[0] for text in legend.get_texts()
    }
    with pytest.raises(UsageError, match="sweeps 0 to 1"):
        explain(min(series.iterdir()), sweep=2)


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.text = [], [], ""
        self.feed(path.read_text())

    def handle_starttag(self, tag, attrs):
        self.tags.append(tag)
        self.links += [value for name, value in attrs if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def test_the_report(series, store, tmp_path):
    write_series(series, 2, start=START + timedelta(hours=3))
    (series / "<script>alert(1)").write_text("junk")
    reprocess(series, store, overrides=['fields.DZ="<b>x"'], workers=0)
    reprocess(max(series.iterdir()), store, overrides=["no_precip.enabled=true"], workers=0)
    dpqc("report", store, "-o", tmp_path / "r.html")
    page = Page(tmp_path / "r.html")
    assert not {"script", "b"} & set(page.tags)
    assert all(link.startswith("data:image/png") for link in page.links)
    for words in (
        "<script>alert(1)",
        "02:35:00",
        "no_precip.enabled = true",
        "Most heavy echo removed",
        "Unusual for its site: 100%",
    ):
        assert words in page.text
    for number in range(2000):
        write_notes(Folder(store), [Note(f"file{number}" + "x" * 200, "", "broken", "SIMA", "2013-05-20T13:00:00Z")])
    report(store, tmp_path / "large.html")
    assert (tmp_path / "large.html").stat().st_size < (tmp_path / "r.html").stat().st_size + 40_000
