import ast
import graphlib
import importlib.util

from tests.support.helpers import ROOT

PACKAGE = "torch_lie_momentum"


def imports():
    """For each module, the modules of the package that it imports."""
    paths = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts): path
        for path in (ROOT / PACKAGE).rglob("[!_]*.py")
    }
    found = {name: set() for name in paths}
    for name, path in paths.items():
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level:
                relative = "." * node.level + (node.module or "")
                base = importlib.util.resolve_name(relative, name.rpartition(".")[0])
                found[name] |= {base, *(f"{base}.{a.name}" for a in node.names)} & set(paths)
    return found


def test_there_is_no_import_circle():
    assert len(list(graphlib.TopologicalSorter(imports()).static_order())) > 50


def test_imports_between_folders_go_one_way():
    folders = {"optim", "engine", "groups", "maths", "kernels"}
    pairs = {(a.split(".")[1], b.split(".")[1]) for a, each in imports().items() for b in each}
    assert {(a, b) for a, b in pairs if a != b and {a, b} <= folders} == {
        ("optim", "engine"),
        ("optim", "groups"),
        ("engine", "groups"),
        ("engine", "kernels"),
        ("maths", "kernels"),
    }
