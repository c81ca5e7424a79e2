import shlex
import shutil
from pathlib import Path

import pytest
from click.testing import CliRunner

from botorch_levelset.cli import main

SAMPLES = Path(__file__).parents[2] / "tutorials" / "ward"


@pytest.fixture
def levelset(tmp_path, monkeypatch):
    """Run a command line among the sample files, check its exit code, and return what it said."""
    shutil.copytree(SAMPLES, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)

    def run(line, code=0):
        result = CliRunner().invoke(main, shlex.split(line), catch_exceptions=False)
        assert result.exit_code == code, result.output
        return result.output if code else result

    return run
