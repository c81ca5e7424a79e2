"""A target's text, its rule and its chances agree with Python's own reading of the text."""

import itertools
import random

import pytest
import torch

from botorch_levelset.storage import codec
from botorch_levelset.targets import Joint, Threshold, rules, target_of
from tests.helpers import close, rand, tensor


def read(text):
    return target_of(text, None, True)


def some_text(chance, depth=3):
    if not depth or chance.random() < 0.2:
        name, low = chance.choice("abc"), chance.randint(0, 2)
        sense = chance.choice(["<", "<=", ">", ">="])
        return chance.choice([f"{name} {sense} {low}", f"{low} <= {name} < {low + 1}"])
    parts = [some_text(chance, depth - 1) for _ in range(2)]
    return chance.choice(["", "not "]) + "(" + chance.choice([" and ", " or "]).join(parts) + ")"


@pytest.mark.parametrize("seed", range(12))
def test_random_conditions_mean_what_python_says_ties_included(seed):
    text, values = some_text(random.Random(seed)), [k / 2 - 0.5 for k in range(9)]
    rows = list(itertools.product(values, repeat=3))
    truth = [eval(text, dict(zip("abc", row, strict=True))) for row in rows]
    if len(set(truth)) == 1:
        with pytest.raises(ValueError, match=["never holds", "always holds"][truth[0]]):
            read(text)
        return
    target, columns = (
        codec.loads(codec.dumps(read(text))),
        dict(zip("abc", tensor(rows).T, strict=True)),
    )
    assert target == read(text)
    assert target.contains([p.gaps(columns[p.output]) for p in target.parts]).tolist() == truth


@pytest.mark.parametrize(
    "text",
    ["a < 1 and b < 1 or c > 2", "not (0 <= a <= 1 or b > 0) or (a > 2 and c < 0 and b > 1)"],
)
def test_chances_are_sums_over_every_combination_of_cells(text):
    target = read(text)
    sizes = [len(part.thresholds) + 1 for part in target.parts]
    cells = [(3 * rand(size, 4, seed=k)).softmax(0) for k, size in enumerate(sizes)]

    def holds(combination):
        gaps = [[tensor(cell - j - 0.5) for j in range(3)] for cell in combination]
        return bool(target.contains(gaps))

    def chance(test):
        combinations = filter(test, itertools.product(*map(range, sizes)))
        return sum(
            torch.stack([*map(torch.Tensor.__getitem__, cells, c)]).prod(0) for c in combinations
        )

    logs = [each.log() for each in cells]
    inside, outside = rules.log_chances(target.rule, logs)
    close(inside.exp(), chance(holds))
    close(outside.exp(), 1 - chance(holds))
    for k, j in target.edges:
        says = rules.log_chances(rules.decisive(target.rule, k, j), logs)[0].exp()
        moved = lambda c, cell, k=k: holds((*c[:k], cell, *c[k + 1 :]))  # noqa: E731
        close(says, chance(lambda c, j=j, moved=moved: moved(c, j) != moved(c, j + 1)))


def test_a_long_series_system_keeps_the_digits_of_a_tiny_chance():
    target = read(" or ".join(f"g{k} <= 0" for k in range(30)))
    inside, outside = rules.log_chances(target.rule, [tensor([[-700.0], [0.0]])] * 30)
    close(inside, tensor([30.0]).log() - 700, 1e-12)
    assert outside == 0


def test_texts_that_mean_the_same_are_one_target():
    assert read("not wait > 30") == read("2*wait <= 60") == Threshold(30, False, "wait")
    assert read("20 <= T <= 25 and `a b`<1") == Joint("T >= 20 and T <= 25 and `a b` < 1")
    target = read("quantile(wait, .95) <= 60 and wait <= 30 and cost < 5")
    assert target.outputs == ("wait", "cost")
    assert [str(part) for part in target.parts] == ["quantile(wait, 0.95)", "wait", "cost"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        *(
            (f"quantile(wait, {p}) <= 1", f"quantile of 'wait'.*has {p}")
            for p in (0, 1, 95, -0.5, "p")
        ),
        ("quantile(wait) <= 1", r"quantile\(wait, 0.95\)"),
        ("quantile(a, b, 0.5) <= 1", r"quantile\(wait, 0.95\)"),
        ("median(wait) <= 1", "a call is not allowed"),
        ("worst(a) <= b and c < 1", "A formula of outputs"),
        ("a == 1 or b < 2", "must compare one output"),
        ("25 <= T <= 20", "never holds"),
        ("3.1 <= quantile(y, 0.9) <= 3", "never holds"),
        (" or ".join(f"g{k} < 0" for k in range(33)), "32 comparisons"),
    ],
)
def test_refusals(text, message):
    with pytest.raises(ValueError, match=message):
        read(text)
