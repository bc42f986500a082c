"""The examples in the README and the manual run, each page in order and in an empty folder."""

import re
import shlex
import subprocess
from pathlib import Path

import pytest
from matplotlib import pyplot

from jaxcftp.cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
@pytest.mark.slow_except("README.md", "adding-a-model.md")
def test_examples_run_and_links_resolve(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, scope = page.read_text("utf-8"), {}
    for language, code in re.findall(r"^```(python|sh)\n(.*?)^```", text, re.M | re.S):
        if language == "python":
            exec(compile(code, page.name, "exec"), scope)
            continue
        for line in code.splitlines():
            if command := re.search(r"(?:^|\.venv/bin/)jaxcftp (.*)", line):
                assert main(shlex.split(command[1], comments=True)) == 0, line
            elif line.startswith("printf "):
                subprocess.run(line, shell=True, check=True)
    pyplot.close("all")
    for target in re.findall(r"\]\((?!https?:)([^)#]+)", text):
        assert (page.parent / target).exists(), target
