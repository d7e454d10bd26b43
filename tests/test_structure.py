"""The layering of the package, and what importing it loads."""

import ast
import re
import subprocess
import sys
from collections import Counter, defaultdict
from functools import cache
from graphlib import TopologicalSorter
from pathlib import Path

import pynpiv

PACKAGE = Path(pynpiv.__file__).parent
#: A part may import only from the layers before its own.
LAYERS = [
    {"_errors", "_threads", "_version"},
    {"_storage", "_references"},
    {"_typing"},
    {"_call", "_options", "_linalg", "_datasets", "_families"},
    {"_formula", "_frames", "_designs"},
    {"_dependence"},
    {"_sample"},
    {"_bases"},
    {"_inference", "_tuning"},
    {"_sieves"},
    {"_instruments", "_gmm"},
    {"_penalties", "_links", "_results"},
    {"_pipeline"},
    {"_methods", "_legacy", "simulate"},
    {"__init__"},
]


@cache
def imports():
    """Each module's path within the package, with each dotted name that it imports."""
    found = []
    for path in PACKAGE.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                prefix = node.module.split(".") if isinstance(node, ast.ImportFrom) else []
                names = (prefix + alias.name.split(".") for alias in node.names)
                found += [(path.relative_to(PACKAGE), name) for name in names]
    return found


def test_imports_point_one_way():
    height = {part: k for k, layer in enumerate(LAYERS) for part in layer}
    edges = {
        (path.parts[0].removesuffix(".py"), name[1])
        for path, name in imports()
        if name[0] == "pynpiv"
    }
    assert ("_methods", "_results") in edges
    assert [(a, b) for a, b in edges if a != b and height[a] <= height[b]] == []


def test_no_modules_import_each_other_in_a_circle():
    def module(parts):
        """The longest start of a dotted name that is a file."""
        for end in range(len(parts), 0, -1):
            stem = PACKAGE.joinpath(*parts[:end])
            for path in (stem.with_suffix(".py"), stem / "__init__.py"):
                if path.exists():
                    return path.relative_to(PACKAGE)
        raise AssertionError(parts)

    graph = defaultdict(set)
    for path, name in imports():
        if name[0] == "pynpiv":
            graph[path].add(module(name[1:]))
    assert Path("_bases/torch_network.py") in graph[Path("_bases/curves.py")]  # a late import
    TopologicalSorter(graph).prepare()


def test_methods_stand_side_by_side():
    folders = [path for path in (PACKAGE / "_methods").iterdir() if (path / "__init__.py").exists()]
    assert len(folders) == 10
    for folder in folders:
        tuning = set() if folder.name == "bounds" else {"tuning.py"}  # it has nothing to tune
        assert {"api.py", "fit.py"} | tuning <= {path.name for path in folder.iterdir()}
    pairs = {
        (path.parts[1], name[2])
        for path, name in imports()
        if path.parts[0] == "_methods" and name[:2] == ["pynpiv", "_methods"]
    }
    assert pairs == {(folder.name, folder.name) for folder in folders}


def test_only_the_migration_knows_the_old_paths():
    gone = re.compile(r"\b_(neural|sieve|vmm|average_derivative|smoothing_spline)\.")
    knowing = [path.name for path in PACKAGE.rglob("*.py") if gone.search(path.read_text("utf-8"))]
    assert knowing == ["format1.py"]


def test_each_heavy_library_has_its_place():
    def users(library):
        return {path for path, name in imports() if name[0] == library}

    assert {path.parts[0] for path in users("formulaic")} == {"_formula"}
    assert {path.parts[0] for path in users("dask")} == {"_frames"}
    assert {path.parts[0] for path in users("matplotlib") | users("statsmodels")} == {"_results"}
    assert {path.name[:6] for path in users("torch")} == {"torch_"}


def test_importing_and_fitting_load_no_heavy_library():
    program = (
        "import sys, pynpiv\n"
        "pynpiv.npiv('food ~ logexp | logwages', pynpiv.load_engel95()).h_lower\n"
        "print(sorted({'torch', 'matplotlib', 'statsmodels', 'dask'} & set(sys.modules)))"
    )
    assert subprocess.check_output([sys.executable, "-c", program], text=True).strip() == "[]"


def test_no_two_classes_share_a_name():
    names = Counter(
        node.name
        for path in PACKAGE.rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(node, ast.ClassDef)
    )
    assert [name for name, count in names.items() if count > 1] == []
