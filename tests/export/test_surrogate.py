import json

import numpy as np
import onnx
import onnxruntime
import pytest
import torch
from botorch.exceptions import UnsupportedError
from scipy import stats

from botorch_levelset import Categorical, Fidelity, Range, Study
from botorch_levelset.export.rewrites import REWRITES
from botorch_levelset.export.surrogate import model_of

pytestmark = pytest.mark.filterwarnings("ignore::botorch_levelset.MisfitWarning")

rng = np.random.default_rng
PLANE = {"a": (0, 1), "b": (0, 2)}
LINE = {"a": (0, 2)}
STUDIES = {
    "surface": (PLANE, {}, lambda a, b, seed: np.exp(4 * a + b + 0.2 * rng(seed).normal())),
    "labels": (LINE, {"threshold": 0.5}, lambda a, seed: a + rng(seed).normal() > 1),
    "counts": (LINE, {"threshold": 5}, lambda a, seed: rng(seed).poisson(np.exp(1.5 * a))),
    "two": (LINE, {"target": "u <= 1 and 0.2 <= v <= 0.7"}, lambda a: {"u": a * a, "v": a}),
    "quantile": (
        LINE,
        {"target": "quantile(y, 0.9) <= 2"},
        lambda a, seed: (a + 0.2) * rng(seed).exponential(),
    ),
    "failures": (LINE, {"threshold": 1}, lambda a: None if a > 1.6 else a if a > 0.3 else -np.inf),
    "a failing end": (PLANE, {"threshold": 1}, lambda a, b: None if a > 0.8 else a + b),
    "rare": (None, {"distribution": {"a": stats.gumbel_r()}, "threshold": 7}, lambda a: a),
    "fidelity": (
        LINE | {"mesh": Fidelity({"coarse": 0.1, "fine": 1})},
        {"threshold": 1},
        lambda a, mesh: a * a + 0.2 * a * (mesh == "coarse"),
    ),
    "environment": (
        LINE,
        {"environment": {"b": stats.norm(0, 0.2)}, "target": "probability(y < 1) <= 0.05"},
        lambda a, b: a + b * b + b,
    ),
}


def exported(bounds, options, simulator, folder):
    study = Study(bounds, **options, initial_runs=24, seed=0)
    study.run(simulator, 24, keywords=True, progress=False).write_surrogate(folder / "m.onnx")
    onnx.checker.check_model(folder / "m.onnx")
    return study, onnxruntime.InferenceSession(folder / "m.onnx")


def run(session, **columns):
    values = session.run(None, {name: np.array(each, float) for name, each in columns.items()})
    return {each.name: found for each, found in zip(session.get_outputs(), values, strict=True)}


@pytest.mark.parametrize("name", STUDIES)
def test_it_agrees_with_predict(name, tmp_path):
    study, session = exported(*STUDIES[name], tmp_path)
    count = 7 if name == "environment" else 150
    X = {k.name: rng(j).uniform(0, 2 - j, count) for j, k in enumerate(session.get_inputs())}
    found, expected = run(session, **X), study.predict(X)
    assert [*found] == [*expected, "outside"]
    for key, column in expected.items():
        size = 1 if key == "probability" else np.ptp(np.ma.masked_invalid(column))
        assert found[key] == pytest.approx(column, abs=1e-4 * size + 1e-9), key


def test_names_categories_and_points_outside(tmp_path):
    kind = '"kind" </b> é'
    bounds = {"mean": Range(1, 100, log=True), "n": Range(1, 5, integer=True), "held": 3}
    bounds[kind] = Categorical(["x", "=y"])
    options = {"threshold": 5, "constraints": ["mean * n <= 300"]}
    study, session = exported(
        bounds, options, lambda **x: np.log(x["mean"]) + x["n"] + (x[kind] == "x"), tmp_path
    )
    metadata = {k: json.loads(v) for k, v in session.get_modelmeta().custom_metadata_map.items()}
    assert metadata["fixed"] == {"held": 3}
    assert metadata["inputs"] == [
        {"name": "mean", "lower": 1, "upper": 100},
        {"name": "n", "lower": 1, "upper": 5, "integer": True},
        {"name": kind, "values": ["x", "=y"], "codes": [0, 1]},
    ]
    rows = [(7, 2, 1), (101, 1, 0), (7, 2.5, 0), (90, 5, 0), (7, 2, 2), (-1, 2, 0), (np.nan, 2, 0)]
    found = run(session, **dict(zip(("mean", "n", kind), zip(*rows, strict=True), strict=True)))
    assert found["outside"].tolist() == [0, 1, 1, 1, 1, 1, 1]
    assert np.isnan(found["mean_"]).tolist() == [False] * 4 + [True] * 3
    expected = study.predict({"mean": 7, "n": 2, kind: "=y"})["mean"]
    assert found["mean_"][:1] == pytest.approx(expected)
    assert not len(run(session, **{"mean": [], "n": [], kind: []})["lower"])


def test_what_cannot_be_written_is_refused(tmp_path):
    study = Study(LINE, model="VecchiaGP", path=tmp_path / "s.db", seed=0)
    with pytest.raises(RuntimeError, match="no answer yet"):
        study.write_surrogate(tmp_path / "m.onnx")
    study.run(lambda x: x[0].sin(), 10, progress=False)
    with pytest.raises(ValueError, match="is a study"):
        study.write_surrogate(tmp_path / "s.db")
    with pytest.raises(UnsupportedError, match="neighbours"):
        study.write_surrogate(tmp_path / "m.onnx")
    assert not (tmp_path / "m.onnx").exists()


@pytest.mark.parametrize(
    ("name", "low", "high"),
    [
        ("special_log_ndtr", -300, 6),
        ("special_ndtri", 1e-12, 1 - 1e-9),
        ("erfc", -5, 25),
        ("special_erfcx", -3, 1e3),
        ("lgamma", 1e-3, 50),
        ("log1p", -3e-4, 3e-4),
        ("expm1", -3e-4, 3e-4),
        ("asinh", -50, 1e3),
        ("sinh", -9, 9),
    ],
)
def test_special_functions_keep_their_digits(name, low, high):
    x = torch.linspace(low, high, 200, dtype=torch.float64, device="cpu")
    torch.testing.assert_close(
        REWRITES[name](x), getattr(torch.ops.aten, name)(x), rtol=1e-8, atol=0
    )


def test_shared_memory_is_followed():
    def function(X):
        Y = X.new_zeros(4, 3)
        row = Y[:, 1]
        Y.T[1:].copy_(X.T)
        Y.diagonal().add_(X[:3, 0])
        return torch.stack([row, Y.mul_(2).sum(-1)], -1)

    first, second = (torch.tensor(rng(k).normal(size=(4, 2)), device="cpu") for k in (0, 1))
    model = model_of(function, first, ["a", "b"], ["u", "v"])
    session = onnxruntime.InferenceSession(model.SerializeToString())
    found = run(session, a=second[:, 0].tolist(), b=second[:, 1].tolist())
    assert np.stack([*found.values()], -1) == pytest.approx(function(second).numpy())
