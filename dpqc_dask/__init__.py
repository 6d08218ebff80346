"""NASA's DPQC quality control for dual-polarisation weather radar data, on dask."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

# Names load on first use, so that `dpqc --help` and the driver never pay for numba or xarray.
_HOMES = {
    "DpqcError": "errors",
    "DpqcWarning": "errors",
    "Settings": "settings",
    "load_settings": "settings",
    "read_volume": "read",
    "apply_qc": "qc.apply",
    "open_campaign": "campaign.lazy",
    "reprocess": "campaign.runner",
    "open_store": "store.reader",
    "open_volume": "store.reader",
    "store_status": "store.status",
    "verify_store": "campaign.verification",
    "repair_store": "campaign.verification",
    "remove_volumes": "store.removal",
    "export_uf": "export.run",
    "export_cfradial": "export.run",
    "plot_store": "analysis.quicklook",
    "explain": "analysis.explanation",
    "stats": "analysis.statistics",
    "whatif": "analysis.variants",
    "clutter_map": "analysis.clutter",
    "report": "analysis.review",
}
__all__ = list(_HOMES)

if TYPE_CHECKING:
    from .analysis.clutter import clutter_map as clutter_map
    from .analysis.explanation import explain as explain
    from .analysis.quicklook import plot_store as plot_store
    from .analysis.review import report as report
    from .analysis.statistics import stats as stats
    from .analysis.variants import whatif as whatif
    from .campaign.lazy import open_campaign as open_campaign
    from .campaign.runner import reprocess as reprocess
    from .campaign.verification import repair_store as repair_store
    from .campaign.verification import verify_store as verify_store
    from .errors import DpqcError as DpqcError
    from .errors import DpqcWarning as DpqcWarning
    from .export.run import export_cfradial as export_cfradial
    from .export.run import export_uf as export_uf
    from .qc.apply import apply_qc as apply_qc
    from .read import read_volume as read_volume
    from .settings import Settings as Settings
    from .settings import load_settings as load_settings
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
