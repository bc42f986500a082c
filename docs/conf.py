"""The settings of the manual's site. CONTRIBUTING.md has the command that builds it."""

import re
from pathlib import Path

from sphinx.application import Sphinx

import jaxcftp

project = "jaxcftp"
author = "The jaxcftp authors"
copyright = f"2026, {author}"
release = jaxcftp.__version__

extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.mathjax",
    "sphinx.ext.napoleon",
    "sphinx_copybutton",
]
exclude_patterns = ["_build"]
templates_path = ["api/templates"]

# The pages are written so that GitHub shows them too: dollars for equations, and its anchors.
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3

# A name in backticks links to its page if it has one, and is plain code otherwise.
default_role = "py:obj"
# Each docstring says what its arguments may be, which reads better than our type aliases do.
autodoc_typehints = "none"
autodoc_member_order = "bysource"
napoleon_attr_annotations = False
napoleon_use_ivar = True
napoleon_use_rtype = False

html_theme = "furo"
html_title = f"jaxcftp {release}"
copybutton_prompt_text = r">>> |\.\.\. "
copybutton_prompt_is_regexp = True

# A model also has methods that only the library calls. The reference shows just these.
_FOR_USERS = [
    "energy",
    "magnetization",
    "log_weight",
    "cluster_labels",
    "cluster_sizes",
    "heights",
    "volume",
    "count",
    "close_pairs",
    "area",
    "verdict",
    "worst",
]
autosummary_context = {"members_for_users": _FOR_USERS}

_README = Path(__file__).parents[1] / "README.md"


def _use_readme_as_front_page(app: Sphinx, page: str, source: list[str]) -> None:
    """The front page is the README, with its links made relative to this folder."""
    if page == "index":
        app.env.note_dependency(_README)
        source[0] = re.sub(r"\]\(docs/", "](", _README.read_text("utf-8")) + "\n" + source[0]


def setup(app: Sphinx) -> None:
    app.connect("source-read", _use_readme_as_front_page)
