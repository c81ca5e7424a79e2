import random
import re

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from botorch_levelset import Categorical, Study
from botorch_levelset.space.expressions import read_condition
from tests.helpers import rand, tensor

NAMES = {"a": (), "b": (), "wall type": ("brick", "wood # `x`"), "温度": ()}
SEEDED = settings(derandomize=True, database=None, deadline=None, max_examples=300)


def holds(text, **columns):
    columns = {name: tensor(values) for name, values in columns.items()}
    return (read_condition(text, NAMES).margin(columns, 1e-9) >= 0).tolist()


def arithmetic(chance, depth):
    if not depth:
        return chance.choice(["a", "b", "a", "b", "2", "0.3"])
    left, right = (arithmetic(chance, chance.randrange(depth)) for _ in range(2))
    forms = ["{} + {}", "{} - {}", "({} - {})", "{} * {}", "{} / (1 + ({}) ** 2)", "-{} - -{}"]
    return chance.choice(forms).format(left, right)


def condition(chance, depth):
    if not depth:
        senses = chance.choices(["<", "<=", ">", ">="], k=chance.choice([1, 1, 2]))
        sides = [f" {sense} {arithmetic(chance, 2)}" for sense in senses]
        return f"a * 0.7391 + {arithmetic(chance, 2)}{''.join(sides)}"
    parts = (condition(chance, chance.randrange(depth)) for _ in range(2))
    return chance.choice(["{} and {}", "({} or {})", "not {} or {}", "not ({} and {})"]).format(
        *parts
    )


def test_conditions_mean_what_they_do_in_python():
    chance, (a, b) = random.Random(0), (4 * rand(2, 40) - 2).tolist()
    for _ in range(150):
        text = condition(chance, 2)
        expected = [eval(text, {"a": x, "b": y}) for x, y in zip(a, b, strict=True)]
        assert holds(text, a=a, b=b) == expected, text


def test_ties_labels_and_other_names():
    assert holds("a <= 1", a=[1]) == holds("not a < 1", a=[1]) == [True]
    assert holds("a < 1", a=[1]) == holds("a != 1", a=[1]) == [False]
    assert holds("a + b <= 0.3", a=[0.1], b=[0.2]) == [True]  # as its writer means it
    assert holds("a ** 0.5 <= 1", a=[-1]) == holds("not a ** 0.5 <= 1", a=[-1]) == [False]
    columns = {"wall type": [0, 1, 1], "温度": [0, 0, 9]}
    text = "  `wall type` != 'wood # `x`'\n or 温度 > 5"
    assert holds(text, **columns) == [True, False, True]
    assert holds(" + ".join(["a"] * 900) + " <= 1000", a=[1, 2]) == [True, False]


@pytest.mark.parametrize(
    ("text", "position", "reason"),
    [
        ("a + sin(b) <= 1", 5, "a call"),
        ("__import__('os').getcwd() < 1", 1, "a call"),
        ("温度 + a.real <= 1", 6, "an attribute"),
        ("a + c <= 1", 5, "'c' is unknown"),
        ("  a[0] < 1", 3, "not allowed"),
        ("a < [b for b in a]", 5, "not allowed"),
        ("a < (b := 1)", 6, "not allowed"),
        ("a ^ 2 < 1", 1, r"\*\*"),
        ("a + b = 1", 7, "Write =="),
        ("a + b", 1, "comparison is needed"),
        ("a in b", 1, "compare with"),
        ("a ≤ 1", 3, "not allowed"),
        ("a < 1 # or b < 1", 7, "comment"),
        ("a < 1\0", 6, "character"),
        ("a < 1e999", 5, ""),
        ("`wall type` == 'steel'", 16, "one of"),
        ("`wall type` < 1", 1, "no number"),
        ("a < " + "1 + " * 2000 + "1", 4001, "too long"),
        ("-" * 100 + "a < 1", 41, "too deep"),
        ("(" * 1900 + "a" + ")" * 1900, 201, "too many nested"),
    ],
    ids=lambda each: str(each)[:24].encode("unicode_escape").decode(),
)
def test_refusals_give_the_position(text, position, reason):
    with pytest.raises(ValueError, match=f"at position {position}: .*{reason}"):
        read_condition(text, NAMES)


PIECES = [*"ab019.e+-*/<>=!()[]{}'\"`#\\,:;@%&|~_ \n\t\0é", "**", " and ", " or ", "not ", "lambda"]
PIECES += ["`wall type`", "'brick'", "f'{a}'", "9**9**9**9", "1e308", "True", "None", "1j", "..."]


@SEEDED
@given(st.lists(st.sampled_from(PIECES), max_size=8), st.lists(st.sampled_from(PIECES), max_size=4))
def test_any_text_is_read_or_refused_with_a_position(left, right):
    for text in ("".join(left), f"a{''.join(left)} <= {''.join(right)}1"):
        try:
            outcome = str(holds(text, a=[0.5], b=[0], **{"wall type": [1]}))
        except ValueError as error:
            outcome = re.search(r" at position (\d+): ", str(error))[1]
        assert outcome.strip("[]") in ("True", "False") or 1 <= int(outcome) <= len(text) + 1


def test_numbers_out_of_range_do_no_harm():
    for text in ["a >= 9 ** 9 ** 9 ** 9", "a / 0 <= 1", "a * 1e308 * 9e9 <= 1", "a <= (-1) ** 0.5"]:
        with pytest.raises(ValueError, match="no room"):
            Study({"a": (0.5, 1)}, constraints=[text])


def test_a_target_is_one_comparison():
    bounds = {"a": (0, 1), "kind": Categorical(["p", "q"])}
    for text, threshold, above in [("wait <= 30", 30, False), ("6 < 2 * `a b`", 3, True)]:
        study = Study(bounds, target=text)
        assert (study.threshold, study.above) == (threshold, above)
    for text in ["wait == 30", "worst(wait) < cost", "worst(wait) ** 2 < 1", "1 < 2"]:
        with pytest.raises(ValueError, match="compare one output"):
            Study(bounds, target=text)
    with pytest.raises(ValueError, match="not both"):
        Study(bounds, 1.0, target="wait < 1")
