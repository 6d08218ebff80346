"""NASA's DPQC quality control for dual-polarisation weather radar data, on dask."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from . import errors as errors

# Names load on first use, so that `dpqc --help` and the driver never pay for numba or xarray.
_HOMES = {
    "DpqcError": "model.errors",
    "DpqcWarning": "model.errors",
    "Settings": "settings",
    "load_settings": "settings",
    "gate_test": "steps.custom",
    "derived_field": "steps.custom",
    "read_volume": "stacks.trees",
    "apply_qc": "stacks.apply",
    "open_campaign": "stacks.from_files",
    "reprocess": "run.reprocessing",
    "ingest": "run.reprocessing",
    "write_store": "stacks.writing",
    "georeference": "analysis.geolocation",
    "on_azimuth_grid": "analysis.geolocation",
    "to_pyart": "stacks.pyart_radars",
    "rename_fields": "stacks.field_names",
    "open_store": "stacks.opening",
    "open_volume": "stacks.opening",
    "store_status": "upkeep.status",
    "verify_store": "upkeep.verification",
    "repair_store": "upkeep.verification",
    "remove_volumes": "upkeep.removal",
    "export_uf": "export.run",
    "export_cfradial": "export.run",
    "plot_store": "analysis.quicklook",
    "explain": "analysis.explanation",
    "stats": "analysis.statistics",
    "whatif": "analysis.variants",
    "clutter_map": "analysis.clutter",
    "report": "analysis.report",
    "survey": "analysis.surveying",
    "to_grid": "products.grids",
    "write_grid": "products.grids",
    "at_points": "products.points",
    "write_points": "products.point_files",
    "compare_gauges": "products.gauges",
    "accumulate": "products.totals",
    "write_rain": "products.totals",
    "time_height": "products.profiles",
    "cfad": "products.profiles",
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
    from .products.gauges import compare_gauges as compare_gauges
    from .products.grids import to_grid as to_grid
    from .products.grids import write_grid as write_grid
    from .products.point_files import write_points as write_points
    from .products.points import at_points as at_points
    from .products.profiles import cfad as cfad
    from .products.profiles import time_height as time_height
    from .products.totals import accumulate as accumulate
    from .products.totals import write_rain as write_rain
    from .run.reprocessing import ingest as ingest
    from .run.reprocessing import reprocess as reprocess
    from .settings import Settings as Settings
    from .settings import load_settings as load_settings
    from .stacks.apply import apply_qc as apply_qc
    from .stacks.field_names import rename_fields as rename_fields
    from .stacks.from_files import open_campaign as open_campaign
    from .stacks.opening import open_store as open_store
    from .stacks.opening import open_volume as open_volume
    from .stacks.pyart_radars import to_pyart as to_pyart
    from .stacks.trees import read_volume as read_volume
    from .stacks.writing import write_store as write_store
    from .steps.custom import derived_field as derived_field
    from .steps.custom import gate_test as gate_test
    from .upkeep.removal import remove_volumes as remove_volumes
    from .upkeep.status import store_status as store_status
    from .upkeep.verification import repair_store as repair_store
    from .upkeep.verification import verify_store as verify_store


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module(".model.version", __name__).package_version()
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f".{_HOMES[name]}", __name__), name)


def __dir__() -> list[str]:
    return sorted([*globals(), *_HOMES])
