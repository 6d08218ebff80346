"""The whole loop, in Chromium."""

import math
import os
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
        left, right, bottom, top = page.evaluate("panels.extent")
        assert (left + right < -100, bottom + top > 60, right - left < 220) == (True, True, True)  # around the spike
        page.mouse.move(*at(page, 300.5, 100))
        assert "RH\N{NO-BREAK SPACE}0." in says(page, "#gate", "kept at azimuth 300.5°")

        page.keyboard.press("s")
        drag(page, at(page, 300.5, 0), at(page, 300.5, 152))
        counts = says(page, "#effect", "This sweep")
        page.mouse.move(*at(page, 300.5, 100))
        says(page, "#gate", "failed sector")
        page.fill("#note", f'a "spike" {MARKUP}')
        says(page, "#scope", "4 volumes")
        page.click("#save")
        says(page, "#reprocess", "Reprocess 4 volumes")
        window = tomllib.loads(catalog.read_text())["windows"][-1]
        assert catalog.read_text().startswith(text)
        assert (window["sites"], window["note"]) == (["SIMB"], f'a "spike" {MARKUP}')
        np.testing.assert_array_equal(kept_by_ray(store, "SIMB"), before)

        page.click("#reprocess")
        says(page, "#outcome", "Reprocessed 4 of 4")
        after = kept_by_ray(store, "SIMB")
        assert not after[..., 300].any()
        np.testing.assert_array_equal(np.delete(after, range(295, 306), -1), np.delete(before, range(295, 306), -1))
        np.testing.assert_array_equal(kept_by_ray(store, "SIMA"), other)
        assert f"\N{MINUS SIGN}{(before - after)[0].sum():,}" in counts
        assert "300.5°" not in page.inner_text("#findings")
        assert reprocess(catalog, store, workers=0).up_to_date == 9

        page.click("#undo")
        page.locator("#findings", has_text="300.5°").wait_for()
        assert "Undone: saving 'a " in says(page, "#outcome", "Reprocessed 4 of 4")
        assert catalog.read_text() == text
        np.testing.assert_array_equal(kept_by_ray(store, "SIMB"), before)


def test_keys_zoom_bookmarks_odd_names_and_a_lost_source(page, tmp_path, store):
    radar = write_series(tmp_path / "radar", 2)
    first_file = min(radar.iterdir())
    write_uf(radar / f"{MARKUP}.uf", small_volume(START.replace(minute=10)))
    (radar / f"broken {MARKUP}.uf").write_bytes(b"nothing of use")
    rhi, _ = simulate_volume(RADARS[0], START.replace(minute=15), rhi_azimuth=40.0, rays=60, gates=300)
    (radar / "rhi.uf").write_bytes(encode_uf(rhi, list(rhi.sweeps[0].fields)))
    dpqc("run", radar, "-o", store, "--workers", "0", status=1)
    first_file.unlink()  # before the review starts, which may read it ahead at any moment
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

        for _ in range(3):
            page.keyboard.press("ArrowLeft")
        shown(page, "SIMA 2013-05-20T12:00:00Z 1")
        assert "no such file" in says(page, "#problem", "cannot be tried")
        page.mouse.move(*at(page, 40, 55))
        says(page, "#gate", "kept at azimuth")
        page.click("#clear")
        says(page, "#problem", "Only what the store holds")
        page.wait_for_timeout(1000)  # the bar resizes the panels, and their redrawing must leave it up
        assert page.is_visible("#problem")


def test_a_day_is_worked_through_and_taken_up_again(page, filled_store, series, tmp_path):
    (series / "broken.uf").write_bytes(b"nothing of use")
    window = (
        f'[[windows]]\nnote = "{MARKUP}"\nstart = "2013-05-20 12:20"\nsettings.sectors = [{{azimuth = [30, 50]}}]\n'
    )
    (catalog := tmp_path / "catalog.toml").write_text(f'[[sources]]\nurl = "radar/*"\n# mine\n{window}')
    reprocess(catalog, filled_store, workers=0)
    arguments, state = (filled_store, "--catalog", catalog), tmp_path / "state"
    with served(*arguments, state=state) as address:
        held = []
        page.route("**/api/view*", lambda route: held.append(route), times=1)
        page.goto(address)
        says(page, "#status", "2 s")
        held[0].continue_()
        shown(page, "SIMA 2013-05-20T12:00:00Z 0")
        page.wait_for_selector("#status", state="hidden")

        page.fill("#knob-number", "0,85")
        page.keyboard.press("ArrowUp")
        page.keyboard.press("ArrowRight")
        shown(page, "SIMA 2013-05-20T12:05:00Z 1")
        page.click("#knob-number", click_count=3)
        page.keyboard.type("1.85")
        says(page, "#refused", "rh.min must be between 0 and 1")
        page.keyboard.press("Enter")
        assert (page.input_value("#knob-number"), page.evaluate("trial.change")) == ("0.85", {"rh.min": 0.85})
        page.select_option("#profile", "auto")
        says(page, "#idle", "rh.min")
        says(page, "#legends", "auto")
        assert page.input_value("#knob") == "auto.min_score"
        page.click("#clear")

        page.mouse.move(*at(page, 90, 10))
        says(page, "#gate", "range 10.")
        page.keyboard.press("s")
        drag(page, at(page, 90, 10), at(page, 41.5, 55))
        says(page, "#gate", "at azimuth 42.0°")  # where the drag ended
        page.click("#clear")

        page.keyboard.press("n")
        page.locator("#findings .seen").wait_for()
        page.locator("#thumbnails button").nth(3).click()
        shown(page, "SIMA 2013-05-20T12:15:00Z 1")
        page.keyboard.press("Space")
        shown(page, "SIMA 2013-05-20T12:25:00Z 1")
        says(page, "#play", "Play")
        says(page, "#seen-count", "5 of 6 seen")
        page.locator("#thumbnails canvas.drawn").nth(5).wait_for()
        painted = "(canvas) => canvas.getContext('2d').getImageData(0, 0, 100, 100).data.filter(Boolean).length"
        counts = [canvas.evaluate(painted) for canvas in page.locator("#thumbnails canvas").all()]
        assert min(counts[:4]) > max(counts[4:]) > 1000  # the sector has cut into the last two

    with served(*arguments, state=state) as address:
        page.goto(address)
        says(page, "#seen-count", "5 of 6 seen")
        assert page.locator("#findings .seen").count() == 1
        page.keyboard.press("u")
        shown(page, "SIMA 2013-05-20T12:10:00Z 0")
        says(page, "#windows", MARKUP)
        page.get_by_role("button", name="Edit").click()
        shown(page, "SIMA 2013-05-20T12:20:00Z 0")
        page.get_by_label("Azimuth ° to").fill("40")
        page.click("#save")
        says(page, "#outcome", "Reprocessed 2 of 2")
        assert catalog.read_text().endswith("# mine\n" + window.replace("50", "40"))
        kept = (open_store(filled_store)["SIMA/ppi_500m"]["qc_flags"].values == 0).sum((1, 3))  # a ray for 4 degrees
        assert (kept[4, 8], kept[4, 11] > 0) == (0, True)
        page.get_by_role("button", name="Remove", exact=True).click()
        says(page, "#windows", "None yet")
        assert catalog.read_text().endswith('"radar/*"\n# mine\n')
