"""Sphinx's settings. `scripts/manual` builds the site."""

project = "botorch-levelset"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx_click"]
html_theme, html_title, html_show_copyright = "furo", project, False

myst_heading_anchors = 3
default_role = "py:obj"
napoleon_use_ivar = True  # Otherwise a dataclass's fields would be described twice.
autodoc_typehints = "none"
autodoc_member_order = "bysource"
autodoc_inherit_docstrings = False


def _skip(app, kind, name, member, skip, options):
    """List a method of a base class only if the base is ours."""
    member = getattr(member, "fget", None) or getattr(member, "func", member)
    is_foreign = not (getattr(member, "__module__", None) or "").startswith("botorch_levelset")
    return skip or is_foreign


def setup(app):
    app.connect("autodoc-skip-member", _skip)
