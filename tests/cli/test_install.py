"""The package as users get it, away from the checkout."""

import inspect
import os
import shutil
import site
import subprocess
import sys
import venv

import pytest
from support import ROOT, dpqc

# Everything that a command needs only when it runs.
HEAVY = ("numpy", "xarray", "numba", "pandas", "dask", "pydantic")


@pytest.fixture(scope="module")
def repository(tmp_path_factory):
    """The working tree as a git repository of its own, so that uncommitted work is tested too."""
    folder = tmp_path_factory.mktemp("repository")
    for name in ("dpqc_dask", "catalogs"):
        shutil.copytree(ROOT / name, folder / name)
    for name in ("pyproject.toml", "README.md", ".gitignore"):
        shutil.copy(ROOT / name, folder)
    author = ["-c", "user.name=test", "-c", "user.email=test@example.invalid", "-c", "commit.gpgsign=false"]
    for command in (["init"], ["add", "."], [*author, "commit", "-m", "test"]):
        subprocess.run(["git", *command], cwd=folder, check=True, capture_output=True)
    return folder


@pytest.mark.parametrize("way", ["wheel", "git"])
def test_the_demo_runs_from_an_installed_package(repository, tmp_path, way):
    def run(*command):
        environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
        done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True, timeout=500)
        assert done.returncode == 0, done.stderr
        return done.stdout

    source = f"git+{repository.as_uri()}"
    if way == "wheel":
        run(sys.executable, "-m", "pip", "wheel", "--no-deps", repository)
        (source,) = tmp_path.glob("*.whl")
    venv.create(tmp_path / "venv")
    python = tmp_path / "venv/bin/python"
    run(sys.executable, "-m", "pip", "--python", python, "install", "--no-deps", source)
    # Borrow the dependencies. A folder named in a .pth file has its own .pth files ignored, and with them the checkout.
    (packages,) = (tmp_path / "venv").glob("lib/*/site-packages")
    (packages / "dependencies.pth").write_text("\n".join(site.getsitepackages()))
    listed = run(python, "-c", "from dpqc_dask.catalog import toml; print(toml.SHIPPED, toml.shipped_names())")
    assert listed == f"{packages}/dpqc_dask/catalogs ['gpm-gv', 'ifloods', 'mc3e']\n"
    if way == "git":  # with the same files, its demo would only take another minute to compile
        names = [
            {p.relative_to(top) for p in top.glob("dpqc_dask/**/*.*") if not {"__pycache__", "catalogs"} & {*p.parts}}
            for top in (packages, repository)
        ]
        assert names[0] == names[1] != set()
        return
    output = run(tmp_path / "venv/bin/dpqc", "demo")
    assert "simulated" in output
    assert "processed 9 volumes" in output
    made = {path.suffix for path in (tmp_path / "dpqc-demo").rglob("*.*") if "demo.zarr" not in path.parts}
    assert made >= {".gz", ".nc", ".png", ".csv", ".html", ".txt"}


@pytest.mark.quick
def test_help_loads_nothing_heavy():
    script = f"import sys, dpqc_dask.cli; print([name for name in {HEAVY} if name in sys.modules])"
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "[]\n"


def test_every_public_name_loads():
    import dpqc_dask

    assert all(callable(getattr(dpqc_dask, name)) for name in dpqc_dask.__all__)


@pytest.mark.quick
def test_the_driver_loads_neither_numba_nor_xarray():
    script = "import sys, dpqc_dask.run.reprocessing; print({'numba', 'xarray'} & sys.modules.keys())"
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "set()\n"


@pytest.mark.quick
def test_shared_options_show_in_signatures_and_help():
    import dpqc_dask

    assert {"sites", "overpass_minutes", "plugins", "workers"} <= inspect.signature(dpqc_dask.whatif).parameters.keys()
    assert all(
        flag in dpqc("run", "--help").stdout for flag in ("--site", "--overpass-minutes", "--plugin", "--workers")
    )
    with pytest.raises(TypeError, match=r"reprocess\(\).*'site'"):
        dpqc_dask.reprocess("in", "out", site="KTLX")
