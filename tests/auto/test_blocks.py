"""A kernel, a link and a noise that are added to the default model's tables."""

import pytest
import torch

from botorch_levelset import Study
from botorch_levelset.auto.kernels import KERNELS, KernelBlock
from botorch_levelset.auto.links import LINKS, Link, LinkBlock
from botorch_levelset.auto.noises import NOISES, Noise
from botorch_levelset.kernels.fourier import FourierFeatures
from botorch_levelset.kernels.mixed import MixedCovariance, Shape
from tests.helpers import box, close, line, rand, randn


def cauchy(squared):
    correlation = 1 / (1 + squared)
    return correlation, 2 * correlation**2


CAUCHY = Shape(cauchy, spectrum=lambda z: z * (2 * torch.empty_like(z[:1]).exponential_()).sqrt())


def test_a_spectrum_gives_features_with_the_kernels_correlation():
    U = 2 * rand(5, 2)
    covariance = MixedCovariance([CAUCHY], U.new_ones(1, 1, 2), U.new_ones(1, 1, 1), *[None] * 3)
    features = FourierFeatures.of(covariance, U, 200_000)(U[None])[0]
    close(features @ features.T, 1 / (1 + torch.cdist(U, U) ** 2), 0.01)


@pytest.mark.parametrize(
    ("table", "column", "block", "noise"),
    [
        (KERNELS, "kernel", KernelBlock(CAUCHY), 0),
        (LINKS, "link", LinkBlock(lambda y: Link(0, 1e-9, 1 / 3, 0), noises=("none",)), 0),
        (NOISES, "noise", Noise("mine", ["identity"], tilt=1.0), 1),
    ],
    ids=["kernel", "link", "noise"],
)
def test_a_new_block_competes_and_serves_every_answer(
    table, column, block, noise, tmp_path, monkeypatch
):
    monkeypatch.setitem(table, "mine", block)
    X = line(30)
    Y = 1 / (1 + 30 * (X - 0.4) ** 2) if column == "kernel" else (1.1 + (9 * X).sin()) ** 3
    study = Study(box(1), deterministic=not noise, path=tmp_path / "s.db", seed=0)
    study.tell(X, 9 * X + (2 * X - 2).exp() * randn(30, 1) if noise else Y)
    study.ask()
    again = Study.load(tmp_path / "s.db")
    assert "mine" in again.model.candidates[column]
    assert again.model.candidates == study.model.candidates
    assert again.sensitivity().total["x0"] == pytest.approx(1, abs=0.05)
