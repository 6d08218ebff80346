"""Self-contained HTML pages, in which users' text stays text."""

import base64
from typing import Any

import jinja2
import pandas as pd

from ..files.storage import PathLike, write_bytes
from ..model.version import package_version


def render_page(template: str, context: dict[str, Any], output: PathLike) -> None:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
    )
    environment.filters |= {
        "count": "{:,}".format,
        "share": lambda share: "" if pd.isna(share) else f"{share:.2%}",
        "image": lambda png: "data:image/png;base64," + base64.b64encode(png).decode(),
    }
    page = environment.get_template(template).render(context, version=package_version())
    write_bytes(output, page.encode(errors="replace"))
