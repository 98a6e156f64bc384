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
    """Leaves out what is `@internal` or torch's, and named tuples' fields, which `Args` describes."""
    is_field = (getattr(member, "__doc__", None) or "").startswith("Alias for field")
    return skip or is_field or name == "extra_repr" or getattr(member, "is_internal", False)


def _signature(app: Any, kind: str, name: str, member: Any, *_: Any) -> tuple[str, None] | None:
    """A class that users do not construct shows no arguments."""
    is_internal = kind == "class" and getattr(member.__init__, "is_internal", False)
    return ("", None) if is_internal else None


def setup(app: Any) -> None:
    app.connect("autodoc-process-signature", _signature)
    app.connect("autodoc-skip-member", _skip)
