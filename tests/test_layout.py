"""The package has the layers of the table in CONTRIBUTING.md."""

import ast
import re
from pathlib import Path

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "gpytorch_adasap"
MODULES = sorted(set(PACKAGE.rglob("*.py")) - {PACKAGE / "__init__.py"})


def depths():
    """For each part that the table names, its row. Its last row holds the loose private modules."""
    table = (ROOT / "CONTRIBUTING.md").read_text().split("## Layout")[1].split("\n## ")[0]
    cells = re.findall(r"^\| (`.*?) \|", table, re.MULTILINE)
    named = {name: row for row, cell in enumerate(cells) for name in re.findall(r"`(\w+)(?:/|\.py)`", cell)}
    return {file.stem: len(cells) - 1 for file in PACKAGE.glob("_*.py")} | named


def imported_parts(file):
    """Wherever the import stands: inside a function, or for a type checker alone, too."""
    folder = file.relative_to(PACKAGE).parts[:-1]
    for node in ast.walk(ast.parse(file.read_text())):
        if isinstance(node, ast.ImportFrom) and node.level:
            base = [*folder[: len(folder) - node.level + 1], *filter(None, [node.module])]
            yield from ([base[0].split(".")[0]] if base else [alias.name for alias in node.names])
        elif isinstance(node, ast.Import | ast.ImportFrom):
            assert "gpytorch_adasap" not in ast.unparse(node), f"{file} should import relatively"


def part_of(file):
    return file.relative_to(PACKAGE).with_suffix("").parts[0]


def test_imports_point_down_the_table():
    depth = depths()
    pairs = {(part_of(file), part) for file in MODULES for part in imported_parts(file)}
    assert ("settings", "hooks") in pairs
    assert not [(part, imported) for part, imported in pairs if depth[imported] < depth[part]]


def test_the_mathematics_knows_nothing_of_gpytorch():
    parts = ("posterior", "likelihood", "system", "solvers", "matrix", "backends")
    sources = {file: file.read_text() for file in MODULES if part_of(file) in parts}
    assert sources
    assert not [
        file for file, text in sources.items() if re.search(r"(from|import) (gpytorch|botorch)", text)
    ]
