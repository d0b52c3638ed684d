"""Imports point one way, and loading the package loads little else."""

import ast
import subprocess
import sys
from graphlib import TopologicalSorter
from pathlib import Path

import spdpd

ROOT = Path(spdpd.__file__).parent
LAYERS = [
    {"_cache", "_types", "_errors", "_threads", "_memory", "_notes", "_options", "_progress", "_kernels"},
    {"_linalg"},
    {"_tabular"},
    {"_files"},
    {"_weights"},
    {"_panel"},
    {"_structure"},
    {"_likelihood", "_moments"},
    {"_inference"},
    {"_irregular"},
    {"_results"},
    {"_partitioned"},
    {"_models"},
    {"diagnostics", "simulate", "plot"},
    {"_report"},
    {"_cli", "__init__", "__main__"},
]


def imports():
    modules = {path.relative_to(ROOT).with_suffix("").parts: path for path in ROOT.rglob("*.py")}
    for module, path in modules.items():
        names = set()
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("spdpd"):
                names |= {tuple(f"{node.module}.{alias.name}".split(".")[1:]) for alias in node.names}
        yield module, {name if name in modules or len(name) == 1 else name[:-1] for name in names}


def test_no_module_imports_from_a_later_layer():
    rank = {name: level for level, names in enumerate(LAYERS) for name in names}
    backward = [
        (module, name) for module, names in imports() for name in names if rank[name[0]] > rank[module[0]]
    ]
    assert not backward


def test_imports_form_no_cycle():
    graph = dict(imports())
    assert set(TopologicalSorter(graph).static_order()) >= set(graph)


def private_reaches(source):
    """The private attributes that code takes from anything but ``self``, with a dot or by name."""
    found = []
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Attribute):
            owner, name = node.value, node.attr
        elif isinstance(node, ast.Call) and ast.unparse(node.func) in ("getattr", "hasattr", "setattr"):
            owner, name = node.args[0], ast.unparse(node.args[1]).lstrip("f").strip("'")
        elif isinstance(node, ast.Call) and ast.unparse(node.func) == "vars" and node.args:
            owner, name = node.args[0], "__dict__"
        else:
            continue
        private = name == "__dict__" or (name.startswith("_") and not name.endswith("__"))
        if private and ast.unparse(owner) not in ("self", "cls", "super()"):
            found.append(ast.unparse(node))
    return found


def test_a_reach_for_a_private_attribute_is_noticed():
    for source in ["fit._fitted", "self._fit._values", "getattr(fit, '_fitted')", "vars(fit)"]:
        assert private_reaches(source) == [source]
    assert not private_reaches("self._fit.params, fitted_of(fit).design, type(fit).__name__")


def test_what_builds_on_a_result_reaches_none_of_its_private_attributes():
    paths = [ROOT / "plot.py", *(ROOT / "diagnostics").rglob("*.py"), *(ROOT / "simulate").rglob("*.py")]
    assert {path.parent.name for path in paths} >= {"diagnostics", "simulate"}
    reaches = [(path.name, reach) for path in paths for reach in private_reaches(path.read_text("utf-8"))]
    assert not reaches


def test_libraries_that_few_fits_need_are_loaded_on_first_use():
    code = "import sys, spdpd; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    slow = {
        "dask",
        "distributed",
        "formulaic",
        "joblib",
        "matplotlib",
        "openpyxl",
        "scipy.optimize",
        "scipy.sparse.linalg",
        "scipy.stats",
    }
    assert "spdpd._models.static" in loaded.split()
    assert not slow & set(loaded.split())
