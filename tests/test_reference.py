"""Every public name is in the API reference, with a docstring that a new user can work from."""

import inspect
import re
from pathlib import Path

import pytest

import jaxcftp
from jaxcftp import checks, infer, io, mcmc, plot

ROOT = Path(__file__).parents[1]
PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in (jaxcftp, checks, infer, io, mcmc, plot)
    for name in module.__all__
}


def arguments_of(public):
    if public in (jaxcftp.Coupling, jaxcftp.CoalescenceError):  # Users do not construct these.
        return []
    return list(inspect.signature(public).parameters)


def test_the_reference_lists_exactly_the_public_names():
    listed = set()
    for section in (ROOT / "docs/api/index.rst").read_text().split(".. currentmodule:: ")[1:]:
        module = section.split()[0]
        listed |= {f"{module}.{name}" for name in re.findall(r"^   (\w+)$", section, re.M)}
    assert listed == set(PUBLIC)


@pytest.mark.parametrize("name", PUBLIC)
def test_a_docstring_has_each_argument_the_result_and_an_example(name):
    public = PUBLIC[name]
    text = inspect.getdoc(public)
    described = re.findall(r"^    \*{0,2}(\w+):", text, re.M)
    assert set(arguments_of(public)) <= set(described)
    if inspect.isfunction(public) and public.__annotations__["return"] not in (None, "None"):
        assert re.search(r"^(Returns|Yields):", text, re.M)
    assert ">>> " in text


def test_the_citation_has_this_version():
    assert f"\nversion: {jaxcftp.__version__}\n" in (ROOT / "CITATION.cff").read_text()
