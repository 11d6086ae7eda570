import ast
import graphlib
import importlib.util
from collections import Counter, defaultdict

from tests.support.helpers import ROOT

PACKAGE = "torch_lie_momentum"
BASICS = {"compiler", "common"}


def imports():
    """For each module, the modules of the package that it imports. A folder is its __init__.py."""
    paths = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
        for path in (ROOT / PACKAGE).rglob("*.py")
    }
    found = {name: set() for name in paths}
    for name, path in paths.items():
        folder = ".".join(path.parent.relative_to(ROOT).parts)
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import):
                found[name] |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                base = importlib.util.resolve_name("." * node.level + (node.module or ""), folder)
                modules = [f"{base}.{alias.name}" for alias in node.names]
                found[name] |= {module if module in paths else base for module in modules}
    return {name: each & paths.keys() for name, each in found.items()}


def test_there_is_no_import_circle():
    assert len(list(graphlib.TopologicalSorter(imports()).static_order())) > 50


def test_imports_between_folders_go_one_way():
    """A public module, such as se3, counts as a folder of its own."""
    used = defaultdict(set)
    for module, others in imports().items():
        if module != PACKAGE:
            used[module.split(".")[1]] |= {other.split(".")[1] for other in others}
    folders = {path.parent.name for path in (ROOT / PACKAGE).glob("*/__init__.py")}
    assert {name: used[name] - {name} for name in folders} == {
        "optim": {"least_squares", "linear", "engine", "parameters", "groups", "kernels"} | BASICS,
        "least_squares": {"linear", "groups", "so3", "maths", "kernels"} | BASICS,
        "linear": {"compiler"},
        "engine": {"parameters", "groups", "kernels"} | BASICS,
        "parameters": {"groups", "kernels"} | BASICS,
        "groups": {"so3", "se3", "sim3", "maths", "common"},
        "maths": {"kernels"} | BASICS,
        "kernels": BASICS,
        "compiler": {"common"},
        "common": set(),
    }


def test_no_two_classes_have_one_name():
    trees = [ast.parse(path.read_text("utf-8")) for path in (ROOT / PACKAGE).rglob("*.py")]
    classes = [node for tree in trees for node in tree.body if isinstance(node, ast.ClassDef)]
    counts = Counter(node.name.lstrip("_") for node in classes)
    assert [name for name, count in counts.items() if count > 1] == []
