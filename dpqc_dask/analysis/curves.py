"""The curves of a what-if table."""

import pandas as pd
from matplotlib.figure import Figure

from ..files.storage import PathLike, write_bytes
from .drawing import as_bytes
from .tables import picture_kind

_SHARES = {
    "echo_share": "Echo kept (%)",
    "heavy_echo_share": "Echo of 35 dBZ and more kept (%)",
    "rain_share": "Rain kept (%)",
}
_MOST_LINES = 20


def draw_curves(table: pd.DataFrame, output: PathLike | None = None) -> Figure:
    """What is kept against each varied key, with a line for each group. Dotted lines are the base."""
    keys, by = table.attrs["varied"], table.attrs["by"]
    kept = table[table["test"] == "kept"]
    figure = Figure(figsize=(13, 0.5 + 3.3 * len(keys)), layout="constrained")
    figure.suptitle(f"What other settings would keep, over {table.attrs['volumes']:,} volumes (dotted: base settings)")
    for key, row in zip(keys, figure.subplots(len(keys), len(_SHARES), squeeze=False), strict=True):
        apart = by + [other for other in keys if other != key and table.attrs["grid"]]
        varied = kept[kept[key].notna()]
        lines = list(varied.groupby(apart, dropna=False)) if apart else [((), varied)]
        for place, (names, line) in enumerate(lines[:_MOST_LINES]):
            base = kept[
                (kept["variant"] == "base") & kept[by].fillna(-999).eq(line[by].fillna(-999).iloc[0]).all(axis=1)
            ]
            line = line.sort_values(key) if line[key].dtype.kind in "if" else line
            text = ", ".join(
                str(value) if name == "site" else f"{name} {value}" for name, value in zip(apart, names, strict=True)
            )
            for axes, share in zip(row, _SHARES, strict=True):
                style = {"color": f"C{place % 10}", "marker": "os"[place // 10], "markersize": 4}
                axes.plot(line[key], 100 * line[share], label=text.replace("$", r"\$"), **style)
                axes.axhline(100 * base[share].iloc[0], color=style["color"], linestyle=":", linewidth=0.8)
        for axes, title in zip(row, _SHARES.values(), strict=True):
            axes.set(xlabel=key, ylabel=title)
            axes.ticklabel_format(axis="y", useOffset=False)
            axes.grid(alpha=0.3)
        if apart:
            heading = f"first {_MOST_LINES} of {len(lines)}" if len(lines) > _MOST_LINES else None
            row[-1].legend(
                fontsize=8, title=heading, loc="upper left", bbox_to_anchor=(1, 1), ncols=1 + (len(lines) > 12)
            )
    if output:
        write_bytes(output, as_bytes(figure, picture_kind(output), 120))
    return figure
