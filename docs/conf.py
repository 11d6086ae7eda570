"""Sphinx's settings. It builds the Markdown pages as they are, and a reference from docstrings."""

from torch_lie_momentum import __version__

project = "torch_lie_momentum"
release = __version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]

html_theme = "furo"
html_title = "torch lie momentum"  # with spaces, so that the sidebar can break it
html_show_copyright = False
smartquotes = False  # they would curl the quotes of option values
myst_heading_anchors = 3  # so that the links which work in the repository work here too

default_role = "py:obj"  # docstrings put names in single backticks
autodoc_typehints = "none"
autodoc_member_order = "bysource"
add_module_names = False
