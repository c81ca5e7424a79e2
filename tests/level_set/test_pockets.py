"""What may hide between the runs, against the integral that it stands for."""

import numpy as np
import pytest

from botorch_levelset import LevelSet, fit_model
from botorch_levelset.level_set.pockets import unseen_volumes
from botorch_levelset.models import AutoGP, KrigingGP
from tests.helpers import box, line, rand


def test_a_pocket_hides_only_where_no_run_would_notice_it():
    """Between runs 0.1 apart, one of radius ``r`` hides with the chance ``1 - 25 r``."""
    belief = fit_model(AutoGP(line(11), line(11))).belief()
    volumes, radius = unseen_volumes(belief, line(20_000), 0), np.geomspace(0.005, 0.25, 9999)
    chance = (1 - 25 * radius).clip(0)
    assert (volumes > 0).double().mean().item() == pytest.approx(chance.mean(), abs=0.01)
    assert volumes.mean().item() == pytest.approx((2 * radius * chance).mean(), rel=0.05)
    assert 0.07 < volumes.max() < 0.08


def test_the_interval_narrows_as_the_gaps_close_and_leans_to_the_larger_side():
    def volume(kind, count):
        X = line(count)
        return LevelSet(fit_model(kind(X, X, 0 * X)), 0.2, box(1), num_points=2048).volume()

    few, many, named = volume(AutoGP, 11), volume(AutoGP, 101), volume(KrigingGP, 11)
    assert few.lower < 0.77 < 0.8 < few.upper < 1.6 - few.lower
    assert max(many.upper - many.lower, named.upper - named.lower) < 0.003


def test_in_many_inputs_a_pocket_has_no_volume_to_speak_of():
    X = rand(30, 10)
    assert unseen_volumes(AutoGP(X, X[:, :1]).belief(), rand(500, 10, seed=1), 0).max() < 1e-5
