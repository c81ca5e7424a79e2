import pandas as pd
import pytest
import torch
from scipy import stats

from botorch_levelset import MisfitWarning, Study
from tests.helpers import close, rand, randn

QUIET = {"progress": False}
LINE = {"x": (0, 1)}


def noisy_line(**options):
    study, x = Study(LINE, seed=0, **options), rand(120).cpu()
    study.tell(x, 100 + 10 * x + randn(120).cpu())
    return study


def test_predictions_are_those_of_the_posterior():
    study, X = noisy_line(threshold=105, above=False, model="KrigingGP"), rand(5, 1).cpu()
    columns = pd.DataFrame(study.predict(pd.DataFrame({"other": 0, "x": X[:, 0]}), confidence=0.9))
    posterior = study.model.posterior(X)
    law = stats.norm(posterior.mean.detach()[:, 0], posterior.variance.detach()[:, 0].sqrt())
    noise = study.model.posterior(X, observation_noise=True).variance - posterior.variance
    expected = [law.mean(), *law.interval(0.9), noise.detach()[:, 0].sqrt(), law.cdf(105)]
    assert list(columns) == ["mean", "lower", "upper", "noise_sd", "probability"]
    for name, values in zip(columns, expected, strict=True):
        close(columns[name].tolist(), values.tolist(), 1e-6)


@pytest.mark.parametrize("model", ["auto", "StudentTGP", "HeteroskedasticGP"])
def test_predictions_are_in_the_users_units(model):
    columns = noisy_line(model=model).predict([0.5])
    assert 104.3 < columns["lower"][0] < columns["mean"][0] < columns["upper"][0] < 105.7
    assert columns["noise_sd"] == pytest.approx([1], abs=0.25)
    assert "probability" not in columns


@pytest.mark.parametrize("model", ["auto", "ProbitGP"])
def test_the_interval_of_a_chance_is_within_zero_and_one(model):
    study, x = Study(LINE, 0.5, model=model), rand(80).cpu()
    study.tell(x, x + 0.1 * randn(80).cpu() > 0.5)
    columns = pd.DataFrame(study.predict([0, 0.5, 1]))
    assert 0 <= columns.lower.min() < 0.02
    assert 0.98 < columns.upper.max() <= 1
    assert columns.noise_sd[1] == pytest.approx(0.5, abs=0.06)


def test_print_and_the_notebook_lead_with_the_answer():
    study = Study({"<b>": (0, 1)}, 0.25, seed=0)
    assert str(study).startswith("There is no answer yet")
    study.run(lambda x: x, 5, **QUIET)
    assert "start is not complete" in str(study)
    study.run(lambda x: x, 12, **QUIET)
    lead = "The set where the mean is at least 0.25 makes up 75% of the inputs (95% interval: "
    assert str(study).startswith(lead)
    assert study._repr_html_().startswith(f"<div><p><strong>{lead}")
    assert "<b>" not in study._repr_html_()
    assert str(noisy_line()).startswith("The mean is known to about 0.")


def test_a_misfit_is_part_of_every_answer():
    study, x = Study(LINE, 0.5, seed=0), torch.linspace(0, 1, 40)
    study.tell(x, x + 0.01 * randn(40).cpu() + 3 * (torch.arange(40) == 5))
    assert str(study).splitlines()[1].startswith("Warning: ")
    with pytest.warns(MisfitWarning):
        study.predict([0.5])
