"""The examples in the README, the manual and the tutorials run, and the notebooks are up to date.

Each page runs from top to bottom in an empty folder. A tutorial's pictures are drawn by its own
code: its nth call of `plt.show()` shows its nth picture. To save them again in `docs/figures`, run

    JAXCFTP_SAVE_FIGURES=1 pytest -m slow tests/test_docs.py -k tutorials
"""

import os
import re
import shlex
import subprocess
from pathlib import Path

import jupytext
import nbformat
import pytest
from matplotlib import pyplot

from jaxcftp.cli import main

ROOT = Path(__file__).parents[1]
DOCS = ROOT / "docs"
TUTORIALS = sorted((DOCS / "tutorials").glob("*.md"))
# The index only lays out the Sphinx site.
MANUAL = [ROOT / "README.md", *sorted(set(DOCS.glob("*.md")) - {DOCS / "index.md"})]

CODE_BLOCK = re.compile(r"^```(python|sh)\n(.*?)^```", re.MULTILINE | re.DOTALL)
LOCAL_LINK = re.compile(r"\]\((?!https?:)([^)#]+)")
PICTURE = re.compile(r"!\[[^]]*\]\(([^)]+)\)")
PICTURE_DPI = 100

# Without a kernelspec, Jupyter would ask each reader to choose a kernel.
KERNELSPEC = '{"kernelspec": {"name": "python3", "display_name": "Python 3", "language": "python"}}'
MAKE_NOTEBOOK = f"jupytext --to ipynb --update-metadata '{KERNELSPEC}'"


def name_of(page):
    return page.name


def run_examples(page):
    scope = {}
    for language, code in CODE_BLOCK.findall(page.read_text("utf-8")):
        if language == "python":
            exec(compile(code, page.name, "exec"), scope)
            continue
        for line in code.splitlines():
            if command := re.search(r"(?:^|\.venv/bin/)jaxcftp (.*)", line):
                assert main(shlex.split(command[1], comments=True)) == 0, line
            elif line.startswith("printf "):
                subprocess.run(line, shell=True, check=True)
    pyplot.close("all")


@pytest.mark.parametrize("page", MANUAL, ids=name_of)
@pytest.mark.slow_except("README.md", "adding-a-model.md")
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run_examples(page)


@pytest.mark.parametrize("page", TUTORIALS, ids=name_of)
@pytest.mark.slow
def test_tutorials_run_and_draw_their_pictures(page, tmp_path, monkeypatch):
    figures = []
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(pyplot, "show", lambda: figures.append(pyplot.gcf()))
    run_examples(page)

    pictures = PICTURE.findall(page.read_text("utf-8"))
    assert len(figures) == len(pictures), "each picture needs one call of plt.show()"
    if os.environ.get("JAXCFTP_SAVE_FIGURES") == "1":
        for figure, picture in zip(figures, pictures, strict=True):
            figure.savefig(page.parent / picture, dpi=PICTURE_DPI)


@pytest.mark.parametrize("page", MANUAL + TUTORIALS, ids=name_of)
def test_links_resolve(page):
    for target in LOCAL_LINK.findall(page.read_text("utf-8")):
        assert (page.parent / target).exists(), target


@pytest.mark.parametrize("page", TUTORIALS, ids=name_of)
def test_notebook_is_valid_and_matches_its_page(page):
    path = page.with_suffix(".ipynb")
    remedy = f"regenerate it with: {MAKE_NOTEBOOK} {page.relative_to(ROOT).as_posix()}"
    assert path.exists(), f"{path.name} is missing; {remedy}"

    notebook = nbformat.read(path, as_version=4)
    nbformat.validate(notebook)
    saved = [(cell.cell_type, cell.source) for cell in notebook.cells]
    expected = [(cell.cell_type, cell.source) for cell in jupytext.read(page).cells]
    assert saved == expected, f"{path.name} differs from {page.name}; {remedy}"
    has_outputs = any(cell.get("outputs") for cell in notebook.cells)
    assert not has_outputs, f"{path.name} was saved with outputs; {remedy}"
