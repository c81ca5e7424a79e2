"""The candidates' links and priors, worked by hand."""

import numpy as np
import pytest
import torch
from scipy import stats

from botorch_levelset.auto import table
from botorch_levelset.auto.table import links_of, priors_of
from tests.auto.given import candidate, outputs
from tests.helpers import array, close, line, rand, tensor

Y = [2, 3.5, 4.5, 7, 12]


def test_the_widths_of_the_links_follow_the_distances_from_their_centres():
    y = outputs(Y, 4.2)  # The distances from it are 0.3, 0.7, 2.2, 2.8 and 7.8.
    for name, centre, width in [
        ("identity", 4.5, 2.2),
        ("wide asinh", 4.2, 2.2),
        ("asinh", 4.2, 0.3),
        ("narrow asinh", 4.2, 0.0375),
        ("double asinh", 4.2, 0.7),
        ("log", 0, 0.002),
        ("log from the least", 2, 1.5),
        ("log from the greatest", 12, 5),
    ]:
        close(table.LINKS[name].constants(y)[:2], [centre, width])
    close(table.LINKS["log"].constants(outputs([0, *Y])).width, 2.0)


@pytest.mark.parametrize(("threshold", "margin"), [(4.2, 0.0022), (10.5, 0.0015)])
def test_a_probit_of_real_outputs_has_its_asymptotes_just_beyond_them(threshold, margin):
    link = table.LINKS["probit"].constants(outputs(Y, threshold))
    close([link.centre, link.centre + link.width], [2 - margin, 12 + margin])


@pytest.mark.parametrize(("failure", "ends"), [(0, [0.3, 0.9]), (-1, [-0.4, 0.8])])
def test_the_mean_label_runs_from_the_guess_rate_to_all_but_the_lapses(failure, ends):
    y = outputs([failure, 1, 1], rates=(0.3, 0.1))
    found = links_of([candidate("probit", "binary")], y)
    close(
        found.output(tensor([-40, 0.6, 40]))[0],
        [ends[0], np.interp(stats.norm.cdf(0.6), [0, 1], ends), ends[1]],
    )


@pytest.mark.parametrize(
    ("name", "inside", "outside", "ends"),
    [
        ("probit from a half", 0.56, 0.54, [0.5, 1]),
        ("probit from a quarter", 0.31, 0.29, [0.25, 1]),
        ("probit to nine tenths", 0.79, 0.81, [0, 0.9]),
    ],
)
def test_an_asymptote_must_stay_clear_of_the_threshold(name, inside, outside, ends):
    link = table.LINKS[name].constants(outputs([0, 1, 1], inside))
    close([link.centre, link.centre + link.width], ends)
    assert table.LINKS[name].constants(outputs([0, 1, 1], outside)) is None


@pytest.mark.parametrize(
    ("name", "threshold", "ends"),
    [
        ("asinh", 4.0, [4 - 24, 4 + 24]),  # three times the farthest run
        ("asinh", 11.0, [11 - 27, 11 + 27]),
        ("log from the least", 4.0, [2 - 300, 2 + 300]),  # or thirty, from another centre
        ("log from the least", 502.0, [2 - 1000, 2 + 1000]),  # and twice the threshold
        ("log", 4.0, [0, 360]),
    ],
)
def test_a_curved_link_stops_well_beyond_the_outputs_and_the_threshold(name, threshold, ends):
    found = links_of([candidate(name)], outputs(Y, threshold))
    close([found.floor.item(), found.ceiling.item()], ends)


def test_latent_values_are_standardised():
    y, names = outputs(Y, 4.2), ["identity", "asinh", "log", "square root"]
    raw = [Y, np.arcsinh((np.array(Y) - 4.2) / 0.3), np.log(Y), np.sqrt(Y)]
    found = links_of([candidate(name) for name in names], y).latent(y.y)
    close(found, stats.zscore(raw, -1), 1e-3)


def test_heavy_tails_are_standardised_without_the_reach_of_their_outliers():
    """The deciles are 3 and 11, so outputs count up to 24 beyond those."""
    y = outputs([-500, *range(3, 12), 900])
    found = links_of([candidate(noise="Student-t")], y).latent(y.y)[0]
    close(found, stats.zmap(array(y.y), np.array([-21, *range(3, 12), 35])))


def test_a_link_does_not_magnify_the_rounding_of_its_own_values():
    found = links_of([candidate("log")], outputs([5, 5 + 4e-14, 5 + 9e-14]))
    close(found.scale, [[1e-14 * np.arcsinh(1000)]], 1e-6)


def test_flat_outputs_have_latent_values_of_zero():
    y = outputs([3 + 2e-14, 3, 3])
    assert links_of([candidate(noise="none")], y).latent(y.y[:1]).item() == 0


def test_priors_by_kind_of_candidate_reach_six_deviations_each_way():
    y = outputs(line(5)[:, 0], 0.4, X=rand(5, 9))
    kinds = [candidate("log", "a power of the slope", scale="few matter")]
    priors = priors_of([*kinds, candidate(noise="input-dependent", scale="bent")], y)
    columns = [0, 9, 18, 19, 20, 21, 30]  # lengthscale, bend, variance, noise, slope, tilt, bowl
    usual, variance, noise = np.log([1.5, 2, 0.05])
    centre = [[usual + 3, 0, variance, noise, -0.5, 0, 0], [usual, 0, variance, noise, 0, 0, 0]]
    spread = np.array([[2, 0, 1, 3, 0.7, 0, 0], [1, 1.5, 1, 3, 0, 1.5, 0.7]])
    close(priors.centre[:, columns], centre)
    close(priors.precision[:, columns].rsqrt(), spread, 1e-6)
    ends = torch.stack([priors.lower, priors.upper])[..., columns]
    close(ends - tensor(centre), np.array([-6 * spread, 6 * spread]))


def test_a_categorys_lengthscales_share_one_inputs_prior_and_stray_a_little():
    kind = [candidate(noise="input-dependent", scale="bent")]
    plain = priors_of(kind, outputs(Y, X=rand(5, 2)))
    priors = priors_of(kind, outputs(Y, X=rand(5, 4), sources=(0, 1, 1, 1)))
    mean, contrast = tensor([0, 1, 1, 1]) / 3, tensor([0, 1, -1, 0]) / 2**0.5
    covariance = priors.information[0, :4, :4].inverse()
    close(torch.stack([covariance[0, 0], mean @ covariance @ mean]), [1, 1])
    close(contrast @ priors.coupling[:4, :4] @ contrast, 0.5**-2)
    for name in ("centre", "lower", "upper"):
        ratios = (getattr(priors, name)[0, :4] - getattr(plain, name)[0, 0]).exp()
        close(ratios**2, [1, 2, 2, 2])
    held = (priors.lower == priors.upper)[0].nonzero()[:, 0].tolist()
    assert held == [5, 6, 7, 10, 16, 17, 18]  # the indicators' bends, the slope, and their bowls
