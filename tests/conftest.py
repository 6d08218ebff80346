import gc
import inspect
import os
import shutil

import dask
import pytest
import s3_server
from hypothesis import HealthCheck, settings
from made_rain import showers  # noqa: F401
from seaweed import real_s3, seaweed_session  # noqa: F401
from slurm_daemons import slurm, slurm_session  # noqa: F401
from support import REAL_FOLDERS, ROOT, real_data, write_series
from xarray.backends.file_manager import FILE_CACHE

from dpqc_dask import reprocess
from dpqc_dask.model.compiled import global_names
from dpqc_dask.workers.clusters import LIGHT_UPKEEP

settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, max_examples=150, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")

# No test may find real credentials, or the real archive behind a shipped catalog.
for name in [name for name in os.environ if name.startswith(("AWS_", "NPOL_DIR", "KPOL_DIR"))]:
    del os.environ[name]
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # each of the many commands would compile the package again
os.environ.update(
    AWS_EC2_METADATA_DISABLED="true",
    AWS_ENDPOINT_URL="http://127.0.0.1:9",
    AWS_SHARED_CREDENTIALS_FILE=os.devnull,
    AWS_CONFIG_FILE=os.devnull,
    PYART_QUIET="1",
)


# A test is slow if it is marked so, or if it uses one of these, unless it is marked quick.
SLOW_TO_USE = {"real_data", "real_store", "subprocess", "client", "s3_session", "seaweed_session"}


def names_reached(names, namespace, seen):
    """The names, and those used by the fixtures and helpers under tests/ that they stand for."""
    for name in set(names) - seen:
        seen.add(name)
        function = inspect.unwrap(namespace.get(name))
        if inspect.isfunction(function) and function.__code__.co_filename.startswith(str(ROOT / "tests")):
            names_reached(global_names(function.__code__), function.__globals__, seen)
    return seen


@pytest.hookimpl(tryfirst=True)  # before -m selects
def pytest_collection_modifyitems(items):
    for item in items:
        used = names_reached([item.originalname, *item.fixturenames], vars(item.module), set())
        if used & SLOW_TO_USE and not item.get_closest_marker("quick"):
            item.add_marker("slow")
        if any(name.startswith(("slurm", "seaweed")) for name in item.fixturenames):
            item.add_marker("services")


def pytest_collection_finish():
    gc.freeze()  # or each full collection walks all the libraries again


@pytest.fixture(scope="session")
def real_store(tmp_path_factory):
    """All real volumes with the paper's settings. Tests must not change it."""
    store = tmp_path_factory.mktemp("real") / "real.zarr"
    summary = reprocess([real_data() / folder for folder in REAL_FOLDERS], store, workers=0)
    assert not summary.failed
    return store


@pytest.fixture(scope="session")
def simulated_series(tmp_path_factory):
    return write_series(tmp_path_factory.mktemp("series"), 6)


@pytest.fixture
def series(simulated_series, tmp_path):
    """A folder of six small simulated volumes, five minutes apart."""
    return shutil.copytree(simulated_series, tmp_path / "radar", copy_function=shutil.copyfile, dirs_exist_ok=True)


@pytest.fixture
def store(tmp_path):
    return tmp_path / "out.zarr"


@pytest.fixture
def filled_store(series, store):
    reprocess(series, store, workers=0)
    return store


@pytest.fixture(scope="session")
def client():
    from distributed import Client

    with dask.config.set(LIGHT_UPKEEP):  # or it takes a fifth of a core for the rest of the session
        client = Client(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0", set_as_default=False
        )
    with client:
        yield client


@pytest.fixture(scope="session")
def s3_session():
    with s3_server.running() as server:
        yield server


@pytest.fixture
def s3(s3_session, monkeypatch):
    for name, value in s3_session.environment.items():
        monkeypatch.setenv(name, value)
    s3_session.control()
    return s3_session


@pytest.fixture(autouse=True)
def small_footprint(tmp_path):
    yield
    shutil.rmtree(tmp_path, ignore_errors=True)


@pytest.fixture(autouse=True)
def closed_netcdf_files():
    """What a test opens with xradar would be closed by the garbage collector, in some thread, during a later test."""
    yield
    while FILE_CACHE:
        FILE_CACHE.popitem()[1].close()
