"""The settings of `make docs`."""

from typing import Any

import torchsnap

project, version = "torchsnap", torchsnap.__version__
html_title, html_theme = "torchsnap", "furo"
html_show_copyright = html_copy_source = False
extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinxarg.ext",
    "sphinx-mathjax-offline",
]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
default_role = "literal"
autodoc_member_order = "bysource"
autodoc_typehints = "description"
autodoc_typehints_description_target = "documented_params"
napoleon_use_ivar = True


def _skip(app: Any, kind: str, name: str, member: Any, skip: bool, options: Any) -> bool:
    """Leaves out what is marked `@internal`, and the fields of named tuples, which `Args` describes."""
    is_field = (getattr(member, "__doc__", None) or "").startswith("Alias for field")
    return skip or is_field or getattr(member, "is_internal", False)


def setup(app: Any) -> None:
    app.connect("autodoc-skip-member", _skip)
