"""Every public name has an example in its docstring, and it runs."""

import doctest
import warnings
from importlib import import_module

import matplotlib.pyplot as plt
import pytest

PARTS = "", ".models", ".acquisition", ".kernels", ".test_functions", ".plots", ".report", ".ax"
MODULES = [import_module(f"botorch_levelset{part}") for part in PARTS]
PUBLIC = {
    f"{each.__name__}.{name}": getattr(each, name) for each in MODULES for name in each.__all__
}


@pytest.mark.parametrize("name", PUBLIC)
def test_the_example_runs_by_itself(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("Agg")
    own, *methods = doctest.DocTestFinder(exclude_empty=False).find(PUBLIC[name], name, globs={})
    assert own.examples
    lines = []
    with warnings.catch_warnings():
        for each in (own, *methods):
            doctest.DocTestRunner(verbose=False).run(each, out=lines.append)
    plt.close("all")
    assert not lines, "".join(lines)
