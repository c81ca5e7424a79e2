"""Sphinx's settings. `scripts/manual` builds the site."""

import re
from pathlib import Path

project = "botorch-levelset"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx_click"]
html_theme, html_title, html_show_copyright = "furo", project, False

myst_heading_anchors = 3
smartquotes = False  # They would make a dash of an option's two hyphens.
default_role = "py:obj"
napoleon_use_ivar = True  # Otherwise a dataclass's fields would be described twice.
autodoc_typehints = "none"
autodoc_member_order = "bysource"
autodoc_inherit_docstrings = False

_PAGES = [page for page in Path(__file__).parent.glob("*.md") if page.stem != "architecture"]
_CODE = re.findall(r"```.*?```|`[^`]+`", " ".join(page.read_text() for page in _PAGES), re.DOTALL)
_NAMED = {*re.findall(r"\w+", " ".join(_CODE)), "at", "covariance", "marginals"}


def _skip(app, kind, name, member, skip, options):
    """A member of a class is public if it is ours and the manual names it."""
    if kind == "module":
        return skip
    member = getattr(member, "fget", None) or getattr(member, "func", member)
    is_ours = (getattr(member, "__module__", None) or "").startswith("botorch_levelset")
    return skip or not is_ours or name not in _NAMED


def setup(app):
    app.connect("autodoc-skip-member", _skip)
