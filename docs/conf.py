"""How Sphinx builds the manual: `make docs`."""

import re
from typing import Any

project = "spikeband"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx.ext.mathjax"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 4
default_role = "code"  # so `name` means the same in a docstring as on a page
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_use_ivar = True
html_theme_options = {"page_width": "1200px", "description": "A real-time closed-loop brain-computer interface server"}


def _with_links_for_the_site(app: Any, page: str, source: list[str]) -> None:
    """The pages link to one another as plain files. The README is the site's first page, and a folder is none."""
    source[0] = re.sub(r"\]\(\.\./README\.md[^)]*\)", "](index.md)", source[0])
    source[0] = re.sub(r"\[([^]]*)\]\((?:\.\./)+(?:examples|configs|protocols)(?:/plugin)?/?\)", r"\1", source[0])


def setup(app: Any) -> None:
    app.connect("source-read", _with_links_for_the_site)
