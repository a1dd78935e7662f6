"""The package has the layers of the table in CONTRIBUTING.md."""

import ast
import re
from pathlib import Path

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "gpytorch_adasap"
MODULES = sorted(set(PACKAGE.rglob("*.py")) - {PACKAGE / "__init__.py"})


def depths():
    """For each part that the table names, its row."""
    table = (ROOT / "CONTRIBUTING.md").read_text().split("## Layout")[1].split("\n## ")[0]
    cells = re.findall(r"^\| (`.*?) \|", table, re.MULTILINE)
    return {name: row for row, cell in enumerate(cells) for name in re.findall(r"`(\w+)(?:/|\.py)`", cell)}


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
    assert ("hooks", "posterior") in pairs
    assert not [(part, imported) for part, imported in pairs if depth[imported] < depth[part]]


def test_the_mathematics_knows_nothing_of_gpytorch():
    parts = (
        "posterior",
        "likelihood",
        "system",
        "routes",
        "sites",
        "solvers",
        "matrix",
        "backends",
        "policy",
    )
    sources = {file: file.read_text() for file in MODULES if part_of(file) in parts}
    assert sources
    assert not [
        file for file, text in sources.items() if re.search(r"(from|import) (gpytorch|botorch)", text)
    ]


def files_with(pattern):
    return {file.relative_to(PACKAGE).as_posix() for file in MODULES if re.search(pattern, file.read_text())}


def test_only_the_router_asks_which_route_it_is():
    assert files_with(r"import .*(NearLinearRoute|DenseRoute)") == {"routes/_router.py"}


def test_no_layer_assigns_to_a_field_two_objects_away():
    """As `system.matrix.scale = 1` would. A posterior and a scope own their records."""
    targets = {
        ast.unparse(node)
        for file in MODULES
        for node in ast.walk(ast.parse(file.read_text()))
        if isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store)
        if isinstance(node.value, ast.Attribute)
    }
    own, of_libraries = ("self.solved.", "self._caches.", "self.run."), ("spec.loader.", "self.state.")
    assert targets and not [target for target in targets if not target.startswith(own + of_libraries)]
