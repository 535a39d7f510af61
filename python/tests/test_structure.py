"""Checks the shape of the source: no import circles, and a docstring at the top of every module."""

import ast
from graphlib import CycleError, TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

import pytest

SOURCE = Path(__file__).parents[1] / "src"
# A manager launches agents, and `Agent.manager` has the type `Manager`. Both are public, so this import has to stay.
ALLOWED = ("lyceum._agent.agent", "lyceum._manager")


def imports_of(root: Path) -> dict[str, set[str]]:
    """For each module below `root`, those that it imports: also for type checking only, or inside a function."""
    paths = {
        ".".join(path.relative_to(root).with_suffix("").parts).removesuffix(".__init__"): path
        for path in root.rglob("*.py")
    }
    graph: dict[str, set[str]] = {}
    for module, path in paths.items():
        imported: set[str] = set()
        for node in ast.walk(ast.parse(path.read_bytes())):
            if isinstance(node, ast.Import):
                imported |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                base = resolve_name(
                    "." * node.level + (node.module or ""), ".".join(path.parent.relative_to(root).parts)
                )
                imported |= {name if (name := f"{base}.{alias.name}") in paths else base for alias in node.names}
        graph[module] = imported & paths.keys()
    return graph


def test_no_modules_import_each_other_in_a_circle() -> None:
    graph = imports_of(SOURCE)
    graph[ALLOWED[0]].remove(ALLOWED[1])
    # A CycleError lists the modules of the circle.
    TopologicalSorter(graph).prepare()


def test_an_import_for_type_checking_counts_towards_a_circle(tmp_path: Path) -> None:
    (tmp_path / "package").mkdir()
    (tmp_path / "package/a.py").write_text("from . import b\n")
    (tmp_path / "package/b.py").write_text("if TYPE_CHECKING:\n    from .a import A\n")
    with pytest.raises(CycleError):
        TopologicalSorter(imports_of(tmp_path)).prepare()


def test_every_module_opens_with_a_docstring() -> None:
    assert [path for path in SOURCE.rglob("*.py") if not ast.get_docstring(ast.parse(path.read_bytes()))] == []
