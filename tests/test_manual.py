"""Runs the code in the README, the docs and the notebooks."""

import inspect
import re
from pathlib import Path

import nbclient
import nbformat
import pytest

import srcv_jax as sj

ROOT = Path(__file__).parents[1]
PAGES = [
    page
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if "```python" in page.read_text("utf-8")
]


def figures(text):
    """Returns each value that is printed with an error, and that error."""
    return [tuple(map(float, pair)) for pair in re.findall(r"(-?[\d.]+) ± ([\d.e-]+)", text)]


@pytest.mark.core
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page, tmp_path, monkeypatch, capsys, pytestconfig):
    if not pytestconfig.getoption("--as-shipped"):
        pytest.skip("The pages run as shipped, as their readers run them.")
    monkeypatch.chdir(tmp_path)
    exec("\n".join(re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL)), {})
    printed = capsys.readouterr().out
    assert printed and not re.search(r"\bnan\b|invalid|NOT converged", printed)
    if shown := "".join(re.findall(r"```text\n(.*?)```", page.read_text("utf-8"), re.DOTALL)):
        for (a, a_error), (b, b_error) in zip(figures(shown), figures(printed), strict=True):
            assert abs(a - b) <= 2 * (a_error + b_error)


def test_the_reference_has_a_page_for_each_public_module():
    pages = "".join(page.read_text("utf-8") for page in ROOT.glob("docs/reference/*.md"))
    modules = [x.__name__ for x in map(vars(sj).get, sj.__all__) if inspect.ismodule(x)]
    assert sorted(re.findall(r"^::: (.*)", pages, re.M)) == ["srcv_jax", *sorted(modules)]


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.name)
def test_notebook(path, tmp_path, monkeypatch):
    def plots(notebook):
        outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
        return sum("image/png" in output.get("data", {}) for output in outputs)

    monkeypatch.setenv("SRCV_SMALL", "1")
    monkeypatch.chdir(tmp_path)
    notebook = nbformat.read(path, 4)
    stored = plots(notebook)
    nbclient.execute(notebook, timeout=600)
    assert plots(notebook) == stored > 0
