"""The layering of the package, and what importing it loads."""

import ast
import subprocess
import sys
from pathlib import Path

import pynpiv

PACKAGE = Path(pynpiv.__file__).parent
#: A part may import only from the layers before its own.
LAYERS = [
    {"_errors", "_threads"},
    {"_storage"},
    {"_typing"},
    {"_call", "_options", "_linalg", "_datasets"},
    {"_formula", "_frames", "_designs"},
    {"_sample"},
    {"_bases"},
    {"_inference", "_tuning"},
    {"_instruments", "_gmm"},
    {"_results"},
    {"_pipeline"},
    {"_methods", "simulate"},
    {"__init__"},
]


def imports():
    """Each module's path within the package, with each dotted name that it imports."""
    for path in PACKAGE.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                prefix = node.module.split(".") if isinstance(node, ast.ImportFrom) else []
                for alias in node.names:
                    yield path.relative_to(PACKAGE), prefix + alias.name.split(".")


def test_imports_point_one_way():
    height = {part: k for k, layer in enumerate(LAYERS) for part in layer}
    edges = {
        (path.parts[0].removesuffix(".py"), name[1])
        for path, name in imports()
        if name[0] == "pynpiv"
    }
    assert ("_methods", "_results") in edges
    assert [(a, b) for a, b in edges if a != b and height[a] <= height[b]] == []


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
