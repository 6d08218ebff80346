"""The QC settings: one typed model, its files, and layers by site and time."""

from .files import load_settings
from .model import Settings

__all__ = ["Settings", "load_settings"]
