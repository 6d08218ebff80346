"""The classes of our errors and warnings, for programs that catch them."""

from .model.errors import (
    AccessError,
    DamageError,
    DpqcError,
    DpqcWarning,
    PluginError,
    ReadError,
    StorageError,
    StoreError,
    UsageError,
)

__all__ = [
    "AccessError",
    "DamageError",
    "DpqcError",
    "DpqcWarning",
    "PluginError",
    "ReadError",
    "StorageError",
    "StoreError",
    "UsageError",
]
