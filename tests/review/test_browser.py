"""The whole loop, in Chromium."""

import math
import os
import shutil
import tomllib

import numpy as np
import pytest
from reviewing import find_browser, laptop, pixel, served
from support import START, dpqc, small_volume, write_series, write_uf

from dpqc_dask import open_store, reprocess
from dpqc_dask.demo import run_demo
from dpqc_dask.demo.simulation import RADARS, simulate_volume
from dpqc_dask.export.uf import encode_uf

MARKUP = "<img src=x onerror=alert(1)>"


@pytest.fixture
def page():
    if not find_browser():
        (pytest.fail if os.environ.get("CI") else pytest.skip)("there is no Chromium; install it, or set DPQC_BROWSER")
    faults = []
    with laptop() as page:
        page.on("pageerror", lambda error: faults.append(error))
        page.on("dialog", lambda dialog: faults.append(dialog))
        page.on("request", lambda one: one.url.startswith(("http://127.0.0.1:", "data:")) or faults.append(one.url))
        yield page
    assert not faults


def shown(page, text):
    page.wait_for_selector(f'body[data-shown="{text}"]')


def says(page, selector, text):
    page.locator(selector, has_text=text).wait_for()
    return page.inner_text(selector)


def at(page, azimuth, km):
    return pixel(page, km * math.sin(math.radians(azimuth)), km * math.cos(math.radians(azimuth)))


def drag(page, start, end):
    page.mouse.move(*start)
    page.mouse.down()
    page.mouse.move(*end, steps=8)
    page.mouse.up()


def kept_by_ray(store, site):
    """By time, sweep and ray; the demo has a ray for each degree."""
    return (open_store(store)[f"{site}/ppi_250m"]["qc_flags"].values == 0).sum(-1)


def test_the_demos_spike_is_found_drawn_saved_redone_and_undone(page, tmp_path):
    _, made = run_demo(tmp_path / "demo", workers=0)
    store, catalog = made["store"], tmp_path / "demo/catalog.toml"
    text, before, other = catalog.read_text(), kept_by_ray(store, "SIMB"), kept_by_ray(store, "SIMA")
    assert (before[:, 2, 300] > 300).all()
    with served(store, "--catalog", catalog) as address:
        page.goto(address)
        first = page.locator("#findings button").first
        assert "SIMB" in first.inner_text()
        assert "300.5°" in first.inner_text()
        first.click()
        shown(page, "SIMB 2024-06-01T18:00:00Z 2")
        page.mouse.move(*at(page, 300.5, 100))
        assert "RH 0." in says(page, "#gate", "kept at azimuth 300.5°")

        page.keyboard.press("s")
        drag(page, at(page, 299, 0), at(page, 302, 152))
        counts = says(page, "#effect", "Volume")
        page.mouse.move(*at(page, 300.5, 100))
        says(page, "#gate", "failed sector")
        page.fill("#note", f'a "spike" {MARKUP}')
        says(page, "#scope", "4 volumes")
        page.click("#save")
        says(page, "#redo", "Redo 4 volumes")
        window = tomllib.loads(catalog.read_text())["windows"][-1]
        assert catalog.read_text().startswith(text)
        assert (window["sites"], window["note"]) == (["SIMB"], f'a "spike" {MARKUP}')
        np.testing.assert_array_equal(kept_by_ray(store, "SIMB"), before)

        page.click("#redo")
        says(page, "#outcome", "Redone: 4 of 4")
        after = kept_by_ray(store, "SIMB")
        assert not after[..., 300].any()
        np.testing.assert_array_equal(np.delete(after, range(295, 306), -1), np.delete(before, range(295, 306), -1))
        np.testing.assert_array_equal(kept_by_ray(store, "SIMA"), other)
        assert f"\N{MINUS SIGN}{(before - after)[0].sum():,}" in counts
        assert "300.5°" not in page.inner_text("#findings")
        assert reprocess(catalog, store, workers=0).up_to_date == 9

        page.click("#undo")
        page.locator("#findings", has_text="300.5°").wait_for()
        assert "Taken out: a " in says(page, "#outcome", "Redone: 4 of 4")
        assert catalog.read_text() == text
        np.testing.assert_array_equal(kept_by_ray(store, "SIMB"), before)


def test_keys_zoom_bookmarks_odd_names_and_a_lost_source(page, tmp_path, store):
    radar = write_series(tmp_path / "radar", 2)
    write_uf(radar / f"{MARKUP}.uf", small_volume(START.replace(minute=10)))
    (radar / f"broken {MARKUP}.uf").write_bytes(b"nothing of use")
    rhi, _ = simulate_volume(RADARS[0], START.replace(minute=15), rhi_azimuth=40.0, rays=60, gates=300)
    (radar / "rhi.uf").write_bytes(encode_uf(rhi, list(rhi.sweeps[0].fields)))
    dpqc("run", radar, "-o", store, "--workers", "0", status=1)
    with served(store, "--read-only") as address:
        page.goto(address)
        shown(page, "SIMA 2013-05-20T12:00:00Z 0")
        says(page, "#findings", f"broken {MARKUP}.uf")
        for key in ("ArrowUp", "ArrowRight", "ArrowRight"):
            page.keyboard.press(key)
        shown(page, "SIMA 2013-05-20T12:10:00Z 1")
        says(page, "#about", f"{MARKUP}.uf")
        assert page.locator("img").count() == 0

        whole = page.evaluate("panels.extent")
        page.mouse.move(*at(page, 40, 50))
        page.mouse.wheel(0, -200)
        page.select_option("#field", "RH")
        page.fill("#knob-number", "0.95")
        says(page, "#effect", "Rain on the lowest PPI: \N{MINUS SIGN}")
        assert page.is_disabled("#save")
        page.wait_for_url(lambda url: "try=" in url)
        zoomed, bookmark = page.evaluate("panels.extent"), page.url
        assert zoomed[1] - zoomed[0] < 0.9 * (whole[1] - whole[0])
        page.goto("about:blank")
        page.goto(bookmark.replace("token=", "token=earlier"))
        shown(page, "SIMA 2013-05-20T12:10:00Z 1")
        assert page.evaluate("panels.extent") == pytest.approx(zoomed, abs=0.5)
        assert (page.input_value("#field"), page.input_value("#knob-number")) == ("RH", "0.95")

        page.click("#clear")
        page.keyboard.press("ArrowRight")
        shown(page, "SIMA 2013-05-20T12:15:00Z 0")
        page.keyboard.down("Shift")
        drag(page, pixel(page, 30, 2), pixel(page, 60, 8))
        page.keyboard.up("Shift")
        says(page, "#effect", "There is no PPI")
        assert float(page.get_by_label("Elevation ° from").input_value()) == pytest.approx(3.1, abs=0.4)

        shutil.rmtree(radar)
        page.keyboard.press("ArrowLeft")
        page.keyboard.press("ArrowLeft")
        shown(page, "SIMA 2013-05-20T12:05:00Z 1")
        assert "no such file" in says(page, "#problem", "cannot be tried")
        page.mouse.move(*at(page, 40, 55))
        says(page, "#gate", "kept at azimuth")
        page.click("#clear")
        says(page, "#problem", "Only what the store holds")
        page.wait_for_timeout(1000)  # the bar resizes the panels, and their redrawing must leave it up
        assert page.is_visible("#problem")
