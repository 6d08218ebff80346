"""Remake the pictures in docs/images: python docs/tools/make_pictures.py [tutorial] [recipes] [real]

The review's picture needs Chromium, and those of real volumes need the test data.
"""

import math
import sys
import tempfile
from contextlib import chdir
from pathlib import Path

from page_examples import DOCS, code_blocks, commands_in, dpqc, run_page
from PIL import Image

sys.path.insert(0, str(DOCS.parent / "tests"))
from reviewing import laptop, pixel, served
from support import real_file


def keep(pattern, name=None):
    """With a palette, which makes a picture a third of the size."""
    (path,) = Path().glob(pattern)
    picture = Image.open(path).convert("RGB").quantize(256, Image.Quantize.FASTOCTREE, dither=Image.Dither.NONE)
    picture.save(DOCS / "images" / (name or path.name), optimize=True)


def review(_, *arguments):
    """Follow the tutorial's three steps in the browser."""
    with served(*arguments) as address, laptop() as page:

        def on_spike(km):
            return pixel(page, km * math.sin(math.radians(azimuth)), km * math.cos(math.radians(azimuth)))

        page.goto(address)
        first = page.locator("#findings button").first
        azimuth = float(first.inner_text().split("kept at ")[1].partition("°")[0])
        first.click()
        page.wait_for_selector('body[data-shown$=" 2"]')
        page.keyboard.press("s")
        page.mouse.move(*on_spike(0))
        page.mouse.down()
        page.mouse.move(*on_spike(152), steps=8)
        page.mouse.up()
        page.locator("#effect", has_text="This sweep").wait_for()
        page.mouse.move(*on_spike(100))
        page.locator("#gate", has_text="failed sector").wait_for()
        page.wait_for_load_state("networkidle")
        page.screenshot(path="review.png")
        page.click("#save")
        page.locator("#reprocess", has_text="volumes").click()
        page.locator("#outcome", has_text="Reprocessed").wait_for()


def tutorial():
    run_page("tutorial.md", review=review)
    keep("raw/**/*.png", "tutorial-raw.png")
    keep("plots/**/*.png", "tutorial-cleaned.png")
    keep("review.png")
    keep("rain_map.png", "tutorial-rain.png")
    keep("series_gauges.png", "tutorial-gauges.png")


def recipes():
    dpqc("demo")
    run_page("recipes.md")
    for path in Path().glob("*.png"):
        keep(path.name)


def real():
    storms = real_file("KFWS20190609")
    dpqc("plot", storms, "-o", "storms", "--profile", "auto", "--fields", "DZ,CZ", "--max-range-km", 230)
    keep("storms/**/*.png", "before-after.png")
    dpqc("explain", storms, "-o", "explain.png", "--dpi", 65)
    keep("explain.png")
    for name in commands_in(code_blocks("rh-threshold.md")[0][1])[0][1:5]:
        Path(name).symlink_to(real_file(name))
    run_page("rh-threshold.md")
    keep("rh.png", "rh-curves.png")


if __name__ == "__main__":
    for part in sys.argv[1:] or ("tutorial", "recipes", "real"):
        with tempfile.TemporaryDirectory() as folder, chdir(folder):
            {"tutorial": tutorial, "recipes": recipes, "real": real}[part]()
