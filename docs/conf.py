"""The manual as a site. Its source folder is the repository's root, so that links work there as they do in Markdown."""

import sys
from pathlib import Path

from dpqc_dask import __version__

sys.path.insert(0, str(Path(__file__).parent / "tools"))

project, release = "dpqc-dask", __version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "numpydoc", "generated_pages"]
root_doc = "docs/index"
include_patterns = ["docs/*.md", "cluster/README.md"]
exclude_patterns = [".*", "build", "dpqc-demo", "*.zarr"]
default_role = "py:obj"  # `reprocess` in a docstring links to that function

myst_heading_anchors = 3
myst_enable_extensions = ["html_image"]
smartquotes = False  # or --set would get a dash
autodoc_typehints = "none"
add_module_names = False
numpydoc_show_class_members = False

html_theme = "furo"
html_title = "dpqc-dask"
html_show_copyright = False
html_show_sourcelink = False
html_static_path = ["tools/site.css"]
html_css_files = ["site.css"]
