"""A review as its command serves it, and a real browser to drive it."""

import os
import shutil
import signal
import subprocess
import sys
import tempfile
from contextlib import contextmanager

_QUIET = ("--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update")


def find_browser():
    names = (os.environ.get("DPQC_BROWSER"), "chromium", "chromium-browser", "google-chrome")
    return next(filter(None, (shutil.which(name) for name in names if name)), None)


@contextmanager
def served(*arguments, state=None, **options):
    """Gives the printed address. Marks of what was seen go into the folder `state`, and never the user's own."""
    command = [sys.executable, "-m", "dpqc_dask", "review", "--port", "0", *map(str, arguments)]
    with (
        tempfile.TemporaryDirectory() as scratch,
        subprocess.Popen(
            command,
            stdout=subprocess.PIPE,
            text=True,
            env=os.environ | {"XDG_STATE_HOME": str(state or scratch)},
            **options,
        ) as process,
    ):
        try:
            yield process.stdout.readline().strip()
            process.send_signal(signal.SIGTERM)
            assert process.wait(60) == 128 + signal.SIGTERM
        finally:
            process.kill()


@contextmanager
def laptop():
    """Gives a blank page."""
    from playwright.sync_api import sync_playwright

    with (
        sync_playwright() as playwright,
        playwright.chromium.launch(executable_path=find_browser(), args=_QUIET) as browser,
    ):
        page = browser.new_page(viewport={"width": 1366, "height": 680})
        page.set_default_timeout(90_000)  # kernels may have to be compiled
        yield page


def pixel(page, x_km, y_km):
    """Of the middle panel."""
    script = """([x, y]) => {
        const { el, frame } = panels.view("panel1"), corner = el.getBoundingClientRect();
        return [corner.left + frame.x_scale.compute(x), corner.top + frame.y_scale.compute(y)];
    }"""
    return page.evaluate(script, [x_km, y_km])
