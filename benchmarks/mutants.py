"""Break formulas of the numerical core one at a time, and count the breaks that a test catches.

python benchmarks/mutants.py [breaks]

First it runs all the tests once, with this file as a plugin, to learn which
lines each reaches. Delete results/reached after the tests or the package have changed.
"""

import ast
import json
import os
import random
import shutil
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from functools import cache
from pathlib import Path

import harness

import pytest

ROOT = Path(__file__).resolve().parent.parent
CORE = ("acquisition", "belief", "inference", "kernels", "level_set", "models")
REACHED = harness.RESULTS / "reached"
SECONDS = 30
"""Each break meets the tests that reach it, the nearest and quickest first, for about so long."""
SWAPS = {ast.Add: ast.Sub, ast.Sub: ast.Add, ast.Mult: ast.Div, ast.Div: ast.Mult}


@pytest.hookimpl(wrapper=True)
def pytest_runtest_protocol(item):
    lines, package = defaultdict(set), str(ROOT / "botorch_levelset")

    def on_line(frame, *_):
        lines[frame.f_code.co_filename].add(frame.f_lineno)
        return on_line

    sys.settrace(
        lambda frame, *_: on_line if frame.f_code.co_filename.startswith(package) else None
    )
    start = time.perf_counter()
    try:
        return (yield)
    finally:
        sys.settrace(None)
        lines = {os.path.relpath(file, ROOT): [*each] for file, each in lines.items()}
        REACHED.mkdir(parents=True, exist_ok=True)
        with (REACHED / f"{os.getpid()}.jsonl").open("a") as file:
            print(json.dumps([item.nodeid, time.perf_counter() - start, lines]), file=file)


def versions(node):
    """Return what an operation could be in error: another sign, factor, or a term less."""
    if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub):
        return [] if isinstance(node.operand, ast.Constant) else [node.operand]
    if not isinstance(node, ast.BinOp) or type(node.op) not in SWAPS:
        return []
    swapped = ast.BinOp(node.left, SWAPS[type(node.op)](), node.right)
    doubled = ast.BinOp(ast.Constant(2), ast.Mult(), node)
    return [swapped, node.left if isinstance(node.op, ast.Add | ast.Sub) else doubled]


def operations(node):
    """Yield the arithmetic under a node, but for that in indices and messages."""
    if not isinstance(node, ast.Slice | ast.Raise | ast.JoinedStr):
        if versions(node):
            yield node
        for child in ast.iter_child_nodes(node):
            yield from operations(child)


@cache
def breaks():
    """All of them, in one random order."""
    found = [
        (str(path.relative_to(ROOT)), node, wrong)
        for folder in CORE
        for path in sorted((ROOT / "botorch_levelset" / folder).rglob("*.py"))
        for node in operations(ast.parse(path.read_text()))
        for wrong in versions(node)
    ]
    random.Random(0).shuffle(found)
    return found


@cache
def reached():
    if not REACHED.exists():
        path = {"PYTHONPATH": str(ROOT / "benchmarks")}
        subprocess.run([ROOT / "scripts/test", "-p", "mutants"], env=os.environ | path, check=True)
    return [json.loads(row) for path in REACHED.iterdir() for row in path.read_text().splitlines()]


def tests_for(file, line):
    folder, name = Path(file).parts[1], Path(file).stem
    tests = [(test, took) for test, took, lines in reached() if line in lines.get(file, ())]
    # What no test reaches may be a constant, which is made as the file is imported.
    tests = tests or [(test, took) for test, took, lines in reached() if file in lines]
    tests.sort(key=lambda each: (each[1] + 0.1) / (1 + 9 * (name in each[0]) + (folder in each[0])))
    left = SECONDS
    return [test for test, took in tests if (left := left - took) + took > 0]


def trial(index):
    file, node, wrong = breaks()[index]
    lines = (ROOT / file).read_bytes().splitlines(keepends=True)
    before = b"".join(lines[: node.lineno - 1]) + lines[node.lineno - 1][: node.col_offset]
    after = lines[node.end_lineno - 1][node.end_col_offset :] + b"".join(lines[node.end_lineno :])
    tests, status = tests_for(file, node.lineno), 0
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder) / "copy"
        shutil.copytree(ROOT, copy, ignore=shutil.ignore_patterns(".*", "results", "build"))
        (copy / file).write_bytes(before + f"({ast.unparse(wrong)})".encode() + after)
        command = [sys.executable, "-m", "pytest", "-xq", "--tb=no", *tests]
        try:
            if tests:
                run = subprocess.run(command, cwd=copy, capture_output=True, timeout=10 * SECONDS)
                status = run.returncode
        except subprocess.TimeoutExpired:
            status = pytest.ExitCode.TESTS_FAILED
    assert status in (pytest.ExitCode.OK, pytest.ExitCode.TESTS_FAILED), (file, node.lineno, status)
    return {
        "Where": f"{file}:{node.lineno}",
        "Was": ast.unparse(node),
        "Became": ast.unparse(wrong),
        "Tests": len(tests),
        "Caught": bool(status),
    }


def rows():
    reached()
    trials = harness.over(range(100), trial)
    yield from (each for each in trials if not each["Caught"])
    caught = f"{sum(each['Caught'] for each in trials)} of {len(trials)}"
    yield dict.fromkeys(trials[0], "") | {"Where": "All", "Caught": caught}


if __name__ == "__main__":
    harness.main(breaks=rows)
