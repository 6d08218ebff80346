"""NASA's DPQC quality control for dual-polarisation weather radar data, on dask."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from . import errors as errors

__version__ = "0.1.0"

# Names load on first use, so that `dpqc --help` and the driver never pay for numba or xarray.
_HOMES = {
    "DpqcError": "model.errors",
    "DpqcWarning": "model.errors",
    "Settings": "settings",
    "load_settings": "settings",
    "gate_test": "steps.custom",
    "derived_field": "steps.custom",
    "read_volume": "run.single",
    "apply_qc": "run.apply",
    "open_campaign": "run.lazy",
    "reprocess": "run.reprocessing",
    "ingest": "run.reprocessing",
    "write_store": "run.writing",
    "georeference": "analysis.geolocation",
    "on_azimuth_grid": "analysis.geolocation",
    "to_pyart": "run.radars",
    "open_store": "store.reader",
    "open_volume": "store.reader",
    "store_status": "store.status",
    "verify_store": "run.verification",
    "repair_store": "run.verification",
    "remove_volumes": "store.removal",
    "export_uf": "export.run",
    "export_cfradial": "export.run",
    "plot_store": "analysis.quicklook",
    "explain": "analysis.explanation",
    "stats": "analysis.statistics",
    "whatif": "analysis.variants",
    "clutter_map": "analysis.clutter",
    "report": "analysis.report",
    "survey": "analysis.surveying",
}
__all__ = list(_HOMES)

if TYPE_CHECKING:
    from .analysis.clutter import clutter_map as clutter_map
    from .analysis.explanation import explain as explain
    from .analysis.geolocation import georeference as georeference
    from .analysis.geolocation import on_azimuth_grid as on_azimuth_grid
    from .analysis.quicklook import plot_store as plot_store
    from .analysis.report import report as report
    from .analysis.statistics import stats as stats
    from .analysis.surveying import survey as survey
    from .analysis.variants import whatif as whatif
    from .export.run import export_cfradial as export_cfradial
    from .export.run import export_uf as export_uf
    from .model.errors import DpqcError as DpqcError
    from .model.errors import DpqcWarning as DpqcWarning
    from .run.apply import apply_qc as apply_qc
    from .run.lazy import open_campaign as open_campaign
    from .run.radars import to_pyart as to_pyart
    from .run.reprocessing import ingest as ingest
    from .run.reprocessing import reprocess as reprocess
    from .run.single import read_volume as read_volume
    from .run.verification import repair_store as repair_store
    from .run.verification import verify_store as verify_store
    from .run.writing import write_store as write_store
    from .settings import Settings as Settings
    from .settings import load_settings as load_settings
    from .steps.custom import derived_field as derived_field
    from .steps.custom import gate_test as gate_test
    from .store.reader import open_store as open_store
    from .store.reader import open_volume as open_volume
    from .store.removal import remove_volumes as remove_volumes
    from .store.status import store_status as store_status


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f".{_HOMES[name]}", __name__), name)


def __dir__() -> list[str]:
    return sorted([*globals(), *_HOMES])
