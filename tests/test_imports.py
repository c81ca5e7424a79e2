import subprocess
import sys

import pytest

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
