"""The QC settings: one typed model, its files, and layers by site and time."""

from .files import as_settings, load_settings
from .model import Settings

__all__ = ["Settings", "as_settings", "load_settings"]
