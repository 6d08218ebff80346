"""File names that tell for sure which volume a file is a part of."""

import re

from ..model.volume import Identity

CHUNK = re.compile(r"(?:\w{4}[-_])?(\d{8}-\d{6})-(\d{3})-[SIE]")  # of Level II in real time
_NAMINGS = (
    re.compile(r"(M[LHS][A-Z]\d{9})\w{2}\.\d{3}(?:\.\w+)*"),  # MeteoSwiss: radar, year, day and time; the sweep
    re.compile(r"Z__C_RJTD_(\d{14}_RDR_JMAGPV_RS\d+)_Gar\w+_PR\w+_N\d+_ANAL.*"),  # JMA: time and radar
    re.compile(r"(\w{4}_\d{8}_\d{6})_(?:\d\d_\d\d\.scn|\d{3}\.scnx)(?:\.gz)?"),  # Furuno: radar and time
)


def identity_by_name(name: str) -> Identity | None:
    """`name` is a source's, with its folder or bundle, since a chunk's own name does not tell its radar."""
    folder, file_name = re.fullmatch(r"(.*[/#])?(.*)", name, re.DOTALL).groups("")  # type: ignore[union-attr]
    if chunk := CHUNK.fullmatch(file_name):
        return Identity(f"chunks {folder}{file_name[: chunk.end(1)]}")
    match = next(filter(None, (naming.fullmatch(file_name) for naming in _NAMINGS)), None)
    return Identity(f"name {match.group(1)}") if match else None
