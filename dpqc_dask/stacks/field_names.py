"""`rename_fields`: between our field names and ODIM's, which xradar and wradlib expect."""

from collections.abc import Mapping
from typing import Any, Literal, TypeVar

import xarray as xr

from ..model.errors import UsageError, warn
from ..read.conform import is_from_our_reader, source_format
from ..read.xradar_codes import is_rainbow

Data = TypeVar("Data", xr.Dataset, xr.DataTree)

_ODIM_NAMES = {
    "ZT": "DBTH", "DZ": "DBZH", "DR": "ZDR", "RH": "RHOHV", "PH": "PHIDP", "KD": "KDP", "SQ": "SQIH",
    "VR": "VRADH", "VC": "VRADDH", "SW": "WRADH",
}  # fmt: skip
_FORMER_NAME = "dpqc_name"  # the attribute that marks a DBZH as our CZ


def rename_fields(data: Data, to: Literal["odim", "dpqc"]) -> Data:
    """Rename the fields to the ODIM names that xradar and wradlib expect, or back to ours.

    ZT, DR, RH, PH, KD, SQ, VR, VC and SW become DBTH, ZDR, RHOHV, PHIDP, KDP, SQIH, VRADH, VRADDH and WRADH.

    After the QC, CZ becomes DBZH and DZ keeps its name. DBZH then has the attribute `dpqc_name = "CZ"`, so that it can
    be renamed back. Before the QC, DZ becomes DBZH. Other variables keep their names.

    Parameters
    ----------
    data : xarray.Dataset or xarray.DataTree
        A sweep, a volume, a stack or a tree of stacks.
    to : {"odim", "dpqc"}
        The names that the result has.

    Returns
    -------
    xarray.Dataset or xarray.DataTree
        A new object with the same values and attributes. Lazy data stay lazy.

    Raises
    ------
    dpqc_dask.errors.UsageError
        If a new name is taken already.

    Examples
    --------
    >>> from dpqc_dask import open_volume, rename_fields
    >>> clean = open_volume("dpqc-demo/demo.zarr", "SIMA", "2024-06-01 18:06")
    >>> odim = rename_fields(clean, to="odim")
    >>> odim["sweep_0/DBZH"].equals(clean["sweep_0/CZ"])
    True
    >>> rename_fields(odim, to="dpqc").identical(clean)
    True
    """
    if to not in ("odim", "dpqc"):
        raise UsageError(f"to must be 'odim' or 'dpqc', not {to!r}")
    if isinstance(data, xr.DataTree):
        groups = {node.relative_to(data): node.to_dataset(inherit=node is data) for node in data.subtree}
    elif isinstance(data, xr.Dataset):
        groups = {".": data}
    else:
        raise UsageError(f"rename_fields takes an xarray Dataset or DataTree, not {type(data).__name__}")
    if to == "odim":
        # One choice for all groups, so that DBZH is never cleaned in one sweep and raw in the next.
        cleaned = any("CZ" in group or _is_our_cz(group) for group in groups.values())
        renamed = {path: _to_odim(group, path, cleaned) for path, group in groups.items()}
    else:
        root_attrs: Mapping[Any, Any] = data.root.attrs if isinstance(data, xr.DataTree) else {}
        if any(_has_no_data_codes(group, root_attrs) for group in groups.values()):
            warn(
                "xradar leaves no-data codes as values in these fields, and apply_qc masks them only under xradar's "
                "names; call apply_qc on the data as xradar opened them, or use read_volume"
            )
        renamed = {path: _to_dpqc(group, path) for path, group in groups.items()}
    return renamed["."] if isinstance(data, xr.Dataset) else xr.DataTree.from_dict(renamed, name=data.name)


def _is_our_cz(group: xr.Dataset) -> bool:
    return "DBZH" in group and group["DBZH"].attrs.get(_FORMER_NAME) == "CZ"


def _to_odim(group: xr.Dataset, path: str, cleaned: bool) -> xr.Dataset:
    names = {"CZ" if cleaned and ours == "DZ" else ours: odim for ours, odim in _ODIM_NAMES.items()}
    renamed = _renamed(group, names, path)
    if "CZ" in group.data_vars:
        renamed.variables["DBZH"].attrs = group["CZ"].attrs | {_FORMER_NAME: "CZ"}
    return renamed


def _to_dpqc(group: xr.Dataset, path: str) -> xr.Dataset:
    names = {odim: ours for ours, odim in _ODIM_NAMES.items()}
    if not _is_our_cz(group):
        return _renamed(group, names, path)
    renamed = _renamed(group, names | {"DBZH": "CZ"}, path)
    renamed.variables["CZ"].attrs = {key: text for key, text in group["DBZH"].attrs.items() if key != _FORMER_NAME}
    return renamed


def _renamed(group: xr.Dataset, names: Mapping[str, str], path: str) -> xr.Dataset:
    present = {old: new for old, new in names.items() if old in group.data_vars}
    for old, new in present.items():
        if new in group.variables:
            where = "the data have" if path == "." else f"{path} has"
            raise UsageError(f"{old} cannot become {new}, because {where} both; drop or rename one of them first")
    return group.rename_vars(present)


def _has_no_data_codes(group: xr.Dataset, root_attrs: Mapping[Any, Any]) -> bool:
    if is_from_our_reader(group):
        return False
    fields = [group.variables[name] for name in _ODIM_NAMES.values() if name in group.data_vars]
    if any("_Undetect" in field.attrs | field.encoding or is_rainbow(field.encoding) for field in fields):
        return True
    return bool(fields) and source_format(group, root_attrs) in ("level2", "sigmet")
