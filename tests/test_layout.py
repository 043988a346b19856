"""The source has the shape that docs/architecture.md describes."""

import ast
import graphlib
import re
from collections import Counter
from pathlib import Path

ROOT = Path(__file__).parents[1]
SOURCE = ROOT / "src" / "henderson"
TREES = {
    ".".join(path.relative_to(SOURCE).with_suffix("").parts).removesuffix(".__init__"): ast.parse(
        path.read_text(encoding="utf-8")
    )
    for path in SOURCE.rglob("*.py")
}
NAMED_TUPLE = {"_replace", "_asdict", "_fields", "_make"}


def imports(module):
    """Those inside functions and for annotations too."""
    for node in ast.walk(TREES[module]):
        if isinstance(node, ast.ImportFrom) and node.module.partition(".")[0] == "henderson":
            parent = node.module.removeprefix("henderson").removeprefix(".")
            for alias in node.names:
                whole = f"{parent}.{alias.name}".removeprefix(".")
                yield (whole if whole in TREES else parent or "__init__"), alias.name


def test_a_folder_imports_only_from_those_above_it():
    page = (ROOT / "docs/architecture.md").read_text(encoding="utf-8")
    table = page.partition("## Layout")[2].partition("\n## ")[0]
    order = re.findall(r"`(\w+)(?:/|\.py)`", " ".join(re.findall(r"^\| (.*?) \|", table, re.M)))
    assert set(order) == {module.partition(".")[0] for module in TREES} - {"__init__", "__main__"}
    upward = [
        (module, target)
        for module in TREES.keys() - {"__init__", "__main__"}
        for target, name in imports(module)
        if name != "__version__"
        and order.index(target.partition(".")[0]) > order.index(module.partition(".")[0])
    ]
    assert not upward


def test_no_import_runs_in_a_circle():
    graph = {module: {target for target, _ in imports(module)} - {module} for module in TREES}
    assert set(graphlib.TopologicalSorter(graph).static_order()) == set(TREES)


def test_the_engine_is_imported_from_one_place():
    outside = [module for module in TREES if module.partition(".")[0] != "mme"]
    inner = {
        (module, target) for module in outside for target, _ in imports(module) if target.startswith("mme.")
    }
    assert not inner


def test_no_module_reads_what_is_private_to_another():
    found = []
    for module, tree in TREES.items():
        attributes = [node for node in ast.walk(tree) if isinstance(node, ast.Attribute)]
        on_self = [node for node in attributes if getattr(node.value, "id", None) in ("self", "cls")]
        declared = {
            node.target.id
            for node in ast.walk(tree)
            if isinstance(node, ast.AnnAssign) and hasattr(node.target, "id")
        }
        defined = {node.name for node in ast.walk(tree) if isinstance(node, ast.FunctionDef)}
        own = (
            declared
            | defined
            | NAMED_TUPLE
            | {node.attr for node in on_self if isinstance(node.ctx, ast.Store)}
        )
        read = {node.attr for node in attributes if node not in on_self} - own
        names = read | {name for _, name in imports(module)}
        found += [(module, name) for name in names if re.match(r"_[^_]", name)]
    assert not found


def test_no_two_files_or_classes_share_a_name():
    files = Counter(path.name for path in SOURCE.rglob("*.py") if path.name != "__init__.py")
    classes = Counter(
        node.name.lstrip("_")
        for tree in TREES.values()
        for node in ast.walk(tree)
        if isinstance(node, ast.ClassDef)
    )
    assert [name for name, count in (files + classes).items() if count > 1] == []
