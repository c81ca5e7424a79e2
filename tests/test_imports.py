import ast
import subprocess
import sys
import tomllib
from importlib.metadata import packages_distributions
from itertools import chain
from pathlib import Path

import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

import botorch_levelset


def test_importing_the_package_imports_nothing_large():
    script = "import sys, botorch_levelset; sys.exit(bool({'torch', 'numpy'} & {*sys.modules}))"
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0


def test_every_public_name_and_part_is_there():
    for name in botorch_levelset.__all__:
        assert getattr(botorch_levelset, name).__name__ == name
    assert {*botorch_levelset.__all__} <= {*dir(botorch_levelset)}
    assert botorch_levelset.__getattr__("kernels").__name__ == "botorch_levelset.kernels"
    with pytest.raises(AttributeError, match="no attribute 'Studie'"):
        _ = botorch_levelset.Studie


def test_every_imported_package_is_declared():
    root = Path(__file__).parent.parent
    project = tomllib.loads((root / "pyproject.toml").read_text())["project"]
    extras = (
        project["optional-dependencies"][name] for name in ("ax", "dask", "nuts", "onnx", "plot")
    )
    requirements = chain(project["dependencies"], *extras)
    declared = {canonicalize_name(Requirement(each).name) for each in requirements}
    imported = set()
    for path in root.glob("botorch_levelset/**/*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                imported |= {each.name.partition(".")[0] for each in node.names}
            elif isinstance(node, ast.ImportFrom):
                imported.add(node.module.partition(".")[0])
    providers = packages_distributions()
    for name in imported - sys.stdlib_module_names - {"botorch_levelset"}:
        assert {*map(canonicalize_name, providers[name])} & declared, name
