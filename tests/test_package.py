"""What importing the package does, and which way its imports point."""

import ast
import subprocess
import sys
from pathlib import Path

import sfpjax

LAYERS = [
    {"sets", "operators"},
    {"_problem"},
    {"methods"},
    {"_driver", "_iterate", "_solve", "_unroll"},
    {"_engine"},
    {"_sweep", "_tune", "_compare"},
    {"_files", "plot", "examples"},
    {"_cli", "__main__"},
]

IMPORT = """
import sys
import sfpjax
assert "jax" not in sys.modules
import jax
settings = dict(jax.config.values)
from sfpjax import Problem, basin_map, examples, methods, operators, sets, solve, sweep, unroll
assert not {"xarray", "matplotlib", "distributed"} & set(sys.modules)
assert settings.items() <= jax.config.values.items()
assert not jax.live_arrays()
"""


def test_importing_changes_no_setting_makes_no_array_and_loads_nothing_heavy():
    subprocess.run([sys.executable, "-c", IMPORT], check=True)


def test_imports_point_down_the_layers():
    package = Path(sfpjax.__file__).parent
    height = {name: level for level, names in enumerate(LAYERS) for name in names}
    upward = []
    for file in package.rglob("*.py"):
        home = file.relative_to(package).parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(file.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("sfpjax.") and home in height:
                upward += [(file.name, node.module)] * (height.get(node.module.split(".")[1], 0) > height[home])
    assert not upward
