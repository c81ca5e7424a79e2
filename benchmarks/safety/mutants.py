"""Break formulas of the numerical core one at a time, and count the breaks that a test catches.

    python -m benchmarks.safety.mutants [--sample START STOP] [--only PATH ...] [--seconds S]

The breaks stand in one random order, and `--sample` takes a slice of it. `--only` takes every break
in some files or folders of the package. Each test is first run once, to learn which lines it
reaches. Both that and the verdicts are kept, so after a change to the tests only the new ones meet
the breaks that are left. It needs fork, and so Linux or macOS.
"""

import argparse
import ast
import copy
import gc
import importlib
import inspect
import json
import linecache
import os
import random
import signal
import sys
import time
import zlib
from collections import defaultdict
from functools import cache
from pathlib import Path
from types import CodeType, FunctionType
from typing import NamedTuple

import pytest

from benchmarks import harness

ROOT = Path(__file__).resolve().parents[2]
PACKAGE = ROOT / "botorch_levelset"
CORE = "acquisition", "auto", "belief", "inference", "kernels", "level_set", "models", "readout"
TESTS = [*(f"tests/{folder}" for folder in (*CORE, "search", "plugin")), "tests/test_pairs.py"]
"""The core's own tests. Those of studies would catch some more."""
SLOW_IMPORTS = "botorch_levelset.study", "torch._dynamo", "torch.fx.experimental.symbolic_shapes"
"""Otherwise they come on first use, in every child."""
SWAPS = {ast.Add: ast.Sub, ast.Sub: ast.Add, ast.Mult: ast.Div, ast.Div: ast.Mult}


def digest(*parts):
    return zlib.crc32(repr(parts).encode())


@cache
def line_id(file, number):
    """Name a line by its text, which stays when other lines come and go."""
    return digest(Path(file).name, linecache.getline(file, number).strip())


# The breaks.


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


def nested(code):
    inner = (nested(each) for each in code.co_consts if isinstance(each, CodeType))
    return [code, *(each for group in inner for each in group)]


def place_of(code):
    return code.co_qualname, code.co_firstlineno, code.co_freevars


class Break(NamedTuple):
    path: Path
    tree: ast.Module
    node: ast.expr
    wrong: ast.expr

    @property
    def line(self):
        return line_id(str(self.path), self.node.lineno)

    @property
    def row(self):
        where = f"{self.path.relative_to(PACKAGE)}:{self.node.lineno}"
        return {"Where": where, "Was": ast.unparse(self.node), "Became": ast.unparse(self.wrong)}

    def compiled(self):
        """Return a function that gives the functions that are already imported the broken code."""
        # The dead branch keeps every name in use, as a closure's code must keep its variables.
        broken = ast.IfExp(ast.Constant(True), self.wrong, self.node)
        tree = copy.deepcopy(self.tree, {id(self.node): ast.copy_location(broken, self.node)})
        trees = self.tree, ast.fix_missing_locations(tree)
        before, after = (nested(compile(each, str(self.path), "exec")) for each in trees)
        places = defaultdict(list)
        for new in after:
            places[place_of(new)].append(new)
        swaps = {old: (places[place_of(old)] or [old]).pop(0) for old in before}
        statement = next(each for each in tree.body if each.end_lineno >= self.node.lineno)

        def apply(functions):
            for function in functions:
                function.__code__ = swaps.get(function.__code__, function.__code__)
            if isinstance(statement, ast.Assign | ast.AnnAssign):  # a constant
                code = compile(ast.Module([statement], []), str(self.path), "exec")
                exec(code, vars(module_at(self.path)))

        return apply


def module_at(path):
    return importlib.import_module(".".join(path.relative_to(ROOT).with_suffix("").parts))


def all_breaks():
    paths = [path for folder in CORE for path in sorted((PACKAGE / folder).rglob("*.py"))]
    found = [
        Break(path, tree, node, wrong)
        for path in paths
        for tree in [ast.parse(path.read_text())]
        for node in operations(tree)
        for wrong in versions(node)
    ]
    random.Random(0).shuffle(found)
    return found


# The tests.


class Log(dict):
    """Values by name, in a file that several processes may add to."""

    def __init__(self, name):
        self.path = harness.RESULTS / "mutants" / f"{name}.jsonl"
        self.path.parent.mkdir(parents=True, exist_ok=True)
        self.path.touch()
        super().__init__(map(json.loads, self.path.read_text().splitlines()))

    def add(self, key, value):
        with self.path.open("a") as file:
            file.write(json.dumps([key, value]) + "\n")


def name_of(test):
    return digest(test.nodeid, inspect.getsource(test.function))


def passes(test):
    failures = test.session.testsfailed
    test.ihook.pytest_runtest_protocol(item=test, nextitem=None)
    return test.session.testsfailed == failures


def in_a_child(work, seconds):
    """Return what ``work()`` does, up to 254. It is 255 for an error, and negative for a hang."""
    if not (child := os.fork()):
        signal.alarm(seconds)
        try:
            os._exit(work())
        finally:
            os._exit(255)
    return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])


def trace(tests, log):
    """Note each test's time and the lines that it reaches."""
    lines, package = set(), str(PACKAGE)

    def on_line(frame, *_):
        lines.add((frame.f_code.co_filename, frame.f_lineno))
        return on_line

    def on_call(frame, *_):
        return on_line if frame.f_code.co_filename.startswith(package) else None

    for test in tests:
        lines.clear()
        start = time.process_time()
        sys.settrace(on_call)
        is_sound = passes(test)
        sys.settrace(None)
        if is_sound:
            log.add(name_of(test), [time.process_time() - start, [line_id(*at) for at in lines]])
        else:
            print(f"{test.nodeid} fails with no break, and is left out.", file=sys.stderr)
    return 0


class Trials:
    """A plugin that takes over from pytest once the tests are collected."""

    def __init__(self, breaks, seconds):
        self.breaks, self.seconds, self.missed = breaks, seconds, []

    def pytest_runtestloop(self, session):
        session.config.pluginmanager.unregister(name="terminalreporter")
        for name in SLOW_IMPORTS:
            importlib.import_module(name)
        tests, reached = {name_of(test): test for test in session.items}, Log("reached")
        new = [test for name, test in tests.items() if name not in reached]
        in_a_child(lambda: trace(new, reached), seconds=0)
        reached, self.reaching = Log("reached"), defaultdict(list)
        for name in tests.keys() & reached.keys():
            for line in set(reached[name][1]):
                self.reaching[line].append((name, tests[name], reached[name][0]))
        self.functions = defaultdict(list)
        for path in {each.path for each in self.breaks}:
            module_at(path)
        for each in gc.get_objects():
            if type(each) is FunctionType:
                self.functions[each.__code__.co_filename].append(each)
        gc.freeze()  # A collection in a child would copy all of the parent's memory.
        self.tests, self.verdicts = tests, Log("verdicts")
        self.missed = [each for each in self.breaks if not self.is_caught(each)]
        return True

    def tests_for(self, case):
        """Return those that reach a break, the nearest and quickest first, for about `seconds`."""
        # What no test reaches may be a constant, which is made as the file is imported.
        every_line = range(1, case.tree.body[-1].end_lineno + 1)
        tests = self.reaching[case.line] or {
            each for n in every_line for each in self.reaching[line_id(str(case.path), n)]
        }

        def cost(entry):
            _, test, took = entry
            is_near = case.path.stem in test.nodeid, case.path.parent.name in test.nodeid
            return (took + 0.02) / (1 + 9 * is_near[0] + is_near[1])

        # The cases of one test are much alike, so every test's first comes before any second.
        seen, ranked, left = defaultdict(int), [], self.seconds
        for entry in sorted(tests, key=cost):
            seen[entry[1].function] += 1
            ranked.append((cost(entry) * seen[entry[1].function] ** 2, *entry))
        ranked.sort(key=lambda each: each[:2])
        return {name: test for _, name, test, took in ranked if (left := left - took) + took > 0}

    def is_caught(self, case):
        """Whether a test fails with the break. A hang does not count."""
        key = digest(case.node.col_offset, case.row)
        catcher, tried = self.verdicts.get(key, (None, []))
        if catcher in self.tests:
            return True
        if not (names := [name for name in self.tests_for(case) if name not in tried][:254]):
            return False
        apply = case.compiled()

        def first_to_fail():
            apply(self.functions[str(case.path)])
            return next((i for i, name in enumerate(names) if not passes(self.tests[name])), 254)

        index = in_a_child(first_to_fail, 60 + round(20 * self.seconds))
        if not 0 <= index <= 254:
            print(f"No verdict on {case.row}: the exit code is {index}.", file=sys.stderr)
            return False
        catcher = None if index == 254 else names[index]
        # The order is new, and a failure must not come from that.
        if catcher and in_a_child(
            lambda: not all(map(passes, map(self.tests.get, names[: index + 1]))), 0
        ):
            print(f"{self.tests[catcher].nodeid} depends on the tests before it.", file=sys.stderr)
            return False
        self.verdicts.add(key, [catcher, [*tried, *names[:index]]])
        return catcher is not None


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sample", nargs=2, type=int, metavar=("START", "STOP"))
    parser.add_argument("--only", nargs="+", type=PACKAGE.joinpath, metavar="PATH")
    parser.add_argument("--seconds", type=float, default=30, help="of tests, for each break")
    parser.add_argument("--tests", nargs="+", default=TESTS)
    options, breaks = parser.parse_args(), all_breaks()
    breaks = breaks[slice(*options.sample or (0, None if options.only else 100))]
    breaks = [b for b in breaks if any(map(b.path.is_relative_to, options.only or [PACKAGE]))]
    os.chdir(ROOT)
    trials = Trials(breaks, options.seconds)
    if pytest.main(["-qq", "--tb=no", "--capture=sys", *options.tests], plugins=[trials]):
        sys.exit("The tests could not be collected.")
    missed = sorted(trials.missed, key=lambda each: (each.path, each.node.lineno))
    harness.print_table(each.row for each in missed)
    print(f"\nThe tests catch {len(breaks) - len(missed)} of {len(breaks)} breaks.")
