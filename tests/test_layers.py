"""The shape of the package, as docs/architecture.md draws it."""

import ast
import graphlib
import importlib
import re
import subprocess
import sys
from pathlib import Path

import pytest

import jaxmcmc

ROOT = Path(jaxmcmc.__file__).parent
LAYERS = [
    {"__init__", "__main__"},
    {"cli", "paper", "sionna"},
    {"simulation", "tuning", "files"},
    {"detectors", "mixing", "lattice"},
    {"kernels", "chain", "search", "channels"},
    {"engine"},
    {"model", "theory", "plotting"},
    {"support"},
]
DEPTH = {name: depth for depth, names in enumerate(LAYERS) for name in names}
MODULES = {path: path.relative_to(ROOT).with_suffix("").parts for path in ROOT.rglob("*.py")}


def test_imports_point_down_and_never_in_a_circle():
    imports = {name: set() for name in DEPTH}
    for path, parts in MODULES.items():
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level == len(parts):
                names = [node.module.split(".")[0]] if node.module else [a.name for a in node.names]
                imports[parts[0]] |= set(names) - {"__version__", parts[0]}
    assert [(a, b) for a, targets in imports.items() for b in targets if DEPTH[b] < DEPTH[a]] == []
    graphlib.TopologicalSorter(imports).prepare()


def test_no_module_uses_a_private_interface():
    private = r"jax\._src|equinox\.internal|xla_metadata|__version_info__"
    users = [p.name for p in MODULES if re.search(private, p.read_text(encoding="utf-8"))]
    assert users == ["loops.py"]  # `as_one_kernel`, for releases that can no longer change


@pytest.mark.parametrize("name", ["chain", "channels", "kernels", "mixing", "theory", "tuning"])
def test_released_import_paths_work(name):
    assert importlib.import_module(f"jaxmcmc.{name}") is getattr(jaxmcmc, name)


@pytest.mark.slow
def test_pytorch_is_imported_only_for_a_sionna_block_and_its_absence_is_explained():
    script = """if True:
        import sys, jaxmcmc as jm
        from jaxmcmc import *
        assert "sionna" not in globals() and jm.sionna and "torch" not in sys.modules
        sys.modules["torch"] = None
        jm.sionna.Detector
    """
    errors = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stderr
    assert "pip install 'jaxmcmc[sionna]'" in errors.splitlines()[-1]


@pytest.mark.slow
def test_sionna_1_is_refused_at_once_with_the_version_that_is_needed():
    Path("sionna.py").write_text("__version__ = '1.2.1'")
    script = "import jaxmcmc as jm; jm.sionna.Detector"
    errors = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stderr
    assert "needs Sionna 2.2 or later" in errors and "this is Sionna 1.2.1" in errors
