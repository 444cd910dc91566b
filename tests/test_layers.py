"""The package keeps the shape that docs/architecture.md gives it."""

import ast
import re
import tomllib
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "srcv_jax"
TABLE = re.findall(
    r"^\| \w[\w ]* \| (`.*?) \|", (ROOT / "docs/architecture.md").read_text("utf-8"), re.M
)
ORDER = [name for row in TABLE for name in re.findall(r"`(\w+)", row)]
FILES = [path for path in sorted(PACKAGE.rglob("*.py")) if path != PACKAGE / "__init__.py"]


def imported(path):
    """Yields what a file imports when it runs, and so not what only its annotations need."""
    body = ast.parse(path.read_text("utf-8")).body
    body = [
        x for x in body if not (isinstance(x, ast.If) and ast.unparse(x.test) == "TYPE_CHECKING")
    ]
    for node in ast.walk(ast.Module(body, [])):
        if isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def layer(path):
    return path.relative_to(PACKAGE).parts[0].removesuffix(".py")


def test_no_layer_imports_a_later_one():
    upward = [
        (path.name, name)
        for path in FILES
        for name in imported(path)
        if name.startswith("srcv_jax.")
        and ORDER.index(name.split(".")[1]) > ORDER.index(layer(path))
    ]
    assert {layer(path) for path in FILES} == set(ORDER) and upward == []


@pytest.mark.parametrize(
    "pattern", [r"jax\.(extend|core|_src|interpreters)", r"\.(equation|eqns)\b"]
)
def test_only_tracing_touches_the_internals_of_jax(pattern):
    found = {layer(path) for path in FILES if re.search(pattern, path.read_text("utf-8"))}
    assert found == {"_tracing"}


def test_the_direction_numbers_ship_with_their_licence():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))
    name = "_noise/sobol_directions.LICENSE"
    assert name in project["tool"]["setuptools"]["package-data"]["srcv_jax"]
    notice = (PACKAGE / name).read_text("utf-8")
    assert "Copyright (c) 2008, Frances Y. Kuo and Stephen Joe" in notice
    assert "POSSIBILITY OF SUCH DAMAGE" in notice


def test_nothing_uses_the_private_modules_of_jax():
    """They can change in any release, and an import of one would break the whole package."""
    pattern = r"\b(jax|jaxlib)\._\w+\.|\b_src\b"
    sources = PACKAGE.rglob("*.py")
    assert [path.name for path in sources if re.search(pattern, path.read_text("utf-8"))] == []
