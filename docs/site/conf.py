"""Sphinx's settings for the site, which `scripts/docs` builds from the repository's root.

The pages are written for the repository view. What only the site needs is added as they are read.
"""

import re
import shutil
from pathlib import Path

from bigdiffuse import __version__

ROOT = Path(__file__).parents[2]
API_PAGE, CONFIGS_PAGE = "docs/site/api", "docs/site/configs"

project, release = "bigdiffuse", __version__
root_doc = "README"
include_patterns = ["README.md", "CHANGELOG.md", "CONTRIBUTING.md", "docs/**"]
exclude_patterns = [".*", "build", "*-output"]
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_heading_anchors = 4
autodoc_typehints = "none"
autodoc_member_order = "groupwise"
napoleon_use_ivar = True
default_role = "code"
html_theme = "furo"
html_show_copyright = html_copy_source = False


def _navigation(readme):
    """The pages in the order of the README's table. Sphinx warns of a page that it lacks."""
    pages = re.findall(r"\]\(([\w/]+)\.md\)", readme.partition("## Manual")[2])
    pages.insert(pages.index("docs/python") + 1, API_PAGE)
    return "\n".join(["", "```{toctree}", ":hidden:", *pages, "```", ""])


def _config_files():
    files = sorted(path for path in (ROOT / "configs").iterdir() if path.is_file())
    return "".join(f"\n- [{file.name}](../../configs/{file.name})" for file in files)


def _adapt_page(app, name, source):
    # A link to a file becomes a download by itself, but a folder needs a page.
    source[0] = re.sub(r"\]\((\.\./)?configs/?\)", f"](/{CONFIGS_PAGE}.md)", source[0])
    if name == root_doc:
        source[0] += _navigation(source[0])
    elif name == CONFIGS_PAGE:
        source[0] += _config_files()


def _write_index(app, error):
    if error is None:
        shutil.copy(app.outdir / f"{root_doc}.html", app.outdir / "index.html")


def setup(app):
    app.connect("source-read", _adapt_page)
    app.connect("build-finished", _write_index)
