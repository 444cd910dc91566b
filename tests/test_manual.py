"""Runs the code in the README, the docs and the notebooks."""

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


@pytest.mark.core
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page, tmp_path, monkeypatch, capsys, pytestconfig):
    if not pytestconfig.getoption("--as-shipped"):
        pytest.skip("The pages run as shipped, as their readers run them.")
    monkeypatch.chdir(tmp_path)
    exec("\n".join(re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL)), {})
    printed = capsys.readouterr().out
    assert printed and not re.search(r"\bnan\b|invalid|NOT converged", printed)


def test_the_api_page_names_everything_public():
    text = (ROOT / "docs/api.md").read_text("utf-8")
    modules = (
        sj,
        sj.bases,
        sj.diagnostics,
        sj.examples,
        sj.methods,
        sj.models,
        sj.payoffs,
        sj.schemes,
    )
    assert [name for module in modules for name in module.__all__ if f"`{name}" not in text] == []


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
