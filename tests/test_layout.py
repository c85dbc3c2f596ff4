"""The rules of the package's layout that the import contract cannot state."""

import ast
import graphlib
from pathlib import Path

PACKAGE = Path(__file__).parents[1] / "jdkf"
TREES = {path.relative_to(PACKAGE): ast.parse(path.read_bytes()) for path in PACKAGE.rglob("*.py")}
# Python's own.
FOREIGN = ("_replace", "_asdict", "_make", "_exit", "_getframe")


def folder(path):
    return path.parts[0]


def underscored(name):
    return name.startswith("_") and not name.startswith("__") and name not in ("_", *FOREIGN)


def test_no_folder_reaches_into_anothers_underscored_names():
    homes, uses = {}, []
    for path, tree in TREES.items():
        for node in ast.walk(tree):
            if isinstance(node, ast.FunctionDef | ast.ClassDef):
                homes.setdefault(node.name, set()).add(folder(path))
            elif isinstance(node, ast.Name | ast.Attribute):
                name = node.id if isinstance(node, ast.Name) else node.attr
                if isinstance(node.ctx, ast.Store):
                    homes.setdefault(name, set()).add(folder(path))
                elif isinstance(node, ast.Attribute):
                    uses.append((name, path))
            elif isinstance(node, ast.ImportFrom) and node.module != "jdkf":
                uses += [(alias.name, path) for alias in node.names]
    strays = {
        (name, str(path))
        for name, path in uses
        if underscored(name) and folder(path) not in homes.get(name, ())
    }
    assert sorted(strays) == []


def test_no_modules_import_each_other_even_for_types():
    def dotted(path):
        return ".".join(["jdkf", *path.with_suffix("").parts]).removesuffix(".__init__")

    modules, graph = set(map(dotted, TREES)), {}
    for path, tree in TREES.items():
        graph[dotted(path)] = {
            name if (name := f"{node.module}.{alias.name}") in modules else node.module
            for node in ast.walk(tree)
            if isinstance(node, ast.ImportFrom) and node.module.startswith("jdkf")
            for alias in node.names
        }
    assert modules == set(graphlib.TopologicalSorter(graph).static_order())
