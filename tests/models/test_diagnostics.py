import pytest

from botorch_levelset.models.diagnostics import Diagnostics


@pytest.mark.parametrize(
    ("ess", "acceptance", "collapsed"), [(15.9, 0.5, True), (16.1, 0.5, False), (60, 0.09, True)]
)
def test_fewer_than_a_quarter_of_the_particles_or_few_moves_are_a_collapse(
    ess, acceptance, collapsed
):
    report = Diagnostics(64, ess, 3, acceptance, {})
    assert report.collapsed == collapsed
    assert str(report).count("(collapsed)") == collapsed
