import numpy as np
import pytest
import scipy.optimize
import scipy.stats
import torch

from botorch_levelset import LevelSet, MisfitWarning, Study, fit_model
from botorch_levelset.level_set import misfit
from botorch_levelset.level_set.misfit import Check
from botorch_levelset.models import AutoGP, KrigingGP
from botorch_levelset.readout.surprises import Surprises
from tests.helpers import LEVEL, array, box, close, data, line, rand, randn, surface, tensor


@pytest.mark.parametrize("kind", [AutoGP, KrigingGP])
def test_a_model_that_is_right_passes_with_scores_that_are_about_normal(kind):
    check = Check.of(fit_model(kind(*data(100))), LEVEL)
    assert check.passed
    assert "100 runs could be checked" in str(check)
    assert scipy.stats.kstest(array(check.left_out.score), "norm").pvalue > 0.05


def test_a_run_on_a_side_that_was_ruled_out_is_named():
    X = line(30)
    Y = X.index_fill(0, X.new_tensor([3]).long(), 0.9)
    model = KrigingGP(X, Y, 1e-4 + 0 * Y)
    with pytest.warns(MisfitWarning, match=r"ruled out; the worst, 0.9 at x0=0.1034.*auto") as said:
        LevelSet(model, 0.5)
    assert said[0].filename == __file__


def test_errors_that_are_too_large_count_only_near_the_threshold():
    X = line(60)
    Y = X + 0.01 * randn(60, 1) * (1 + 5 * (X > 0.7))
    model = KrigingGP(X, Y, 1e-4 + 0 * Y)
    assert Check.of(model, 0.2).passed
    assert "outside the model's range" in str(Check.of(model, None))


def test_structure_that_passes_for_noise():
    X = line(100)
    model = KrigingGP(X, (40 * X).sin(), 0.5 + 0 * X)
    model.covar_module.base_kernel.lengthscale = 10
    assert "Neighbouring runs err alike" in str(Check.of(model, None))


def test_a_study_scores_runs_before_it_sees_them(tmp_path):
    study = Study({"a": (0, 1), "b": (0, 1)}, LEVEL, seed=0, path=tmp_path / "a.db")
    study.run(surface, 28, 4, progress=False)
    assert study.check().passed
    X = study.ask(4)
    study.tell(X, surface(X) + 2 * torch.sign(LEVEL - surface(X)))  # The simulator has changed.
    study.ask()
    for each in (study, Study.load(tmp_path / "a.db")):
        assert each.check().forecasts.score[-4:].abs().min() > 3
        with pytest.warns(MisfitWarning, match="before they were run.* at a=.*, b="):
            each.level_set()


def test_runs_that_were_told_in_one_go_have_no_forecast():
    study = Study(box(), seed=0)
    study.tell(*data(30))
    assert study.check().forecasts is None
    assert len(study.check().left_out) == 30


def runs_with(score, side=None, y=None, X=None):
    score = tensor(score)
    return Surprises(
        line(len(score)) if X is None else tensor(X),
        10 + line(len(score), 0, len(score) - 1)[:, 0] if y is None else tensor(y),
        score,
        torch.ones_like(score) if side is None else tensor(side),
    )


def odds(usual, other):
    """The Bayes factor for runs with these likelihoods, if an unknown share follows the other."""
    shares = 0.003, 0.01, 0.03, 0.1, 0.3
    mixed = [np.average([usual, other], 0, [1 - share, share]).prod() for share in shares]
    return np.mean(mixed) / np.prod(usual)


def test_the_odds_are_a_bayes_factor():
    usual, other = np.array([0.2, 0.01, 0.7, 0.05]), np.array([0.3, 0.4, 0.1, 0.6])
    close(misfit._log_odds(tensor(other / usual)), np.log(odds(usual, other)))


def test_sides_fail_at_odds_of_200_for_a_coins_toss():
    def sides(least):
        return [0.9, 0.02, least, 0.6]

    limit = scipy.optimize.brentq(lambda p: odds(sides(p), [0.5] * 4) - 200, 1e-6, 0.5)
    for factor, count in ((0.99, 1), (1.01, 0)):
        found = [*misfit._failures(runs_with([0.0] * 4, sides(factor * limit)), None, None)]
        assert len(found) == count
        assert all(each.startswith("2 of 4 runs fell on a side") for each in found)


def test_errors_near_the_threshold_fail_at_odds_of_200_for_three_times_their_size():
    def excess(z):
        return odds(*(scipy.stats.norm.pdf([0.4, z, 1.7], scale=s) for s in (1, 3))) - 200

    limit = scipy.optimize.brentq(excess, 0, 9)
    for factor, count in ((1.005, 1), (0.995, 0)):
        runs = runs_with([6, 0.4, -factor * limit, 1.7, 7], y=[0.2, 2.5, 3.1, 3.7, 9])
        found = [*misfit._failures(runs, 3.0, None)]
        assert len(found) == count
        assert all(each.endswith("the worst is 3.1 at x0=0.5") for each in found)


def test_a_pocket_is_named_by_its_own_worst_run():
    score = [0.1, 9, -0.3, 0.2, -4, -5, -4.5, 0.4, 0.1]
    (found,) = misfit._pockets(runs_with(score), line(9), None, ["load"])
    assert found.startswith("The run 15 at load=0.625 and")


def test_neighbours_are_sought_among_distinct_inputs_in_standard_units():
    X = rand(6, 2) * tensor([0.01, 30]) + 5
    runs, U = misfit._distinct(runs_with(range(8), X=X[[0, 1, 0, 2, 3, 4, 1, 5]]))
    assert runs.score.tolist() == [0, 1, 3, 4, 5, 7]
    scores = scipy.stats.zscore(array(X), ddof=1)
    close(U, scores - scores[0])


@pytest.mark.parametrize(("size", "count"), [(17.1, 1), (16.9, 0)])
def test_lone_extremes_matter_beyond_two_and_a_half_deviations_of_the_sum(size, count, monkeypatch):
    """Sixteen runs have a deviation of four. An extreme that was foreseen is left out."""
    runs = runs_with([0.0] * 16, [0.1, 0.2, 0.9] + [0.8] * 13)
    monkeypatch.setattr(misfit, "lone_extremes", lambda *_: tensor([7, -size, 50] + [0] * 13))
    found = [*misfit._set_aside(runs, 0.0, None)]
    assert len(found) == count
    assert all(each.startswith("2 of 16 outputs") and "worst is 11" in each for each in found)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(
    ("size", "second", "expected"), [(10.2, 11, 10.2), (9.8, 11, 0), (10.2, 10, 0)]
)
def test_a_lone_extreme_is_ten_quartiles_out_with_one_like_it_among_ten(
    sign, size, second, expected
):
    gaps = -0.2 - rand(16)
    gaps[[0, 3, second]] = 0.1
    gaps[0] = size * np.percentile([-each for each in gaps.tolist() if each < 0], 75)
    runs = Surprises(line(16), 3 + sign * gaps, gaps, gaps)
    close(misfit.lone_extremes(runs, 3.0), [sign * expected] + [0] * 15)


@pytest.mark.parametrize("side", [1, -1])
def test_a_pocket_is_as_rare_by_chance_as_promised(side):
    """Any of 10,000 sites with its two neighbours, on either side, in one data set of 200."""
    edge, z = scipy.stats.norm.isf(np.cbrt(1 / 200 / 20_000)), tensor(np.zeros((2, 10_000)))
    z[0, 50:53], z[1, 50:53] = side * (edge + 0.01), side * (edge - 0.01)
    assert misfit.in_pockets(line(10_000), z).nonzero().tolist() == [[0, 51]]


def test_the_odds_of_a_pattern_for_three_pairs_of_neighbours():
    """Cut off at two and centred, the pairs have the products 1.5, 0.5 and 3 / 16, twice each."""
    U = tensor([[0], [0.1], [1], [1.1], [2], [2.1]])
    runs = runs_with([5, 1.5, 0, -0.5, 0.25, -0.25])
    close(misfit._log_odds_of_a_pattern(runs, U), 4.375**2 / (10.140625 + 0.6) / 2)


def test_the_warning_points_at_the_callers_line():
    with pytest.warns(MisfitWarning) as said:
        Check(("It is wrong.",), None, None, "").warn_unless_passed()
    assert said[0].filename == __file__
