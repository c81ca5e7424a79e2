"""Which candidates are fitted, on which of the sites, and which are kept."""

from collections.abc import Sequence
from dataclasses import replace

from botorch_levelset.models.auto.fits import Fits, fitted, refitted
from botorch_levelset.models.auto.noises import NOISES
from botorch_levelset.models.auto.outputs import Outputs
from botorch_levelset.models.auto.table import (
    INPUT_SCALES,
    KERNELS,
    Candidate,
    pairs_for,
    priors_of,
)

PLAIN = "Matérn 5/2", "as given"
PLANE = "plane and Matérn 5/2"
WITH_TRENDS = [
    *(("identity", noise) for noise in ("none", "constant", "known")),
    *((link, "binary") for link in NOISES["binary"].links),
]
WITH_POCKETS = [("identity", "none"), ("identity", "none, rough")]
WITHOUT_LAWS = [("identity", "constant"), ("identity", "input-dependent")]
ALIVE = 6
"""The most candidates that a mixture keeps."""
SCREENING_SITES = 200
"""The whole table is tried on at most this many distinct inputs, and its best on all. Labels get
three times as many: near the contour each is all but a toss of a coin, and so few show nothing."""
MANY_SITES, HEATS = 1000, 600
"""From the first number on, the best of each kind are compared again on the second."""
FITTED_SITES, VECCHIA_SITES = 2500, 5000
"""Hyperparameters are fitted on at most so many: by the exact likelihood, or by Vecchia's."""
MATRIX_ENTRIES = 4e6
"""Fewer candidates stay alive once their covariance matrices would have more entries in all."""
NEGLIGIBLE = 8.0
"""A candidate this many nats behind the best is dropped."""


def _fresh(candidates: Sequence[Candidate], y: Outputs, shrink: float) -> Fits:
    """Start from the priors, with lengthscales that many times shorter.

    Under a stated law they start three times as long, or the tail would pass for detail.
    """
    theta = priors_of(candidates, y).centre.clone()
    shrinks = [[shrink / 3 if NOISES[each.noise].law else shrink] for each in candidates]
    theta[:, : y.U.shape[-1]] -= theta.new_tensor(shrinks).log()
    return Fits(candidates, theta, *theta.new_zeros(2, len(theta)))


def _wiggly(leaders: Fits, y: Outputs, shrink: float = 8) -> Fits:
    """Fine detail has a peak of its own, which a climb from long lengthscales takes for noise."""
    return _fresh([Candidate(*PLAIN, *leaders.candidates[0][2:])], y, shrink)


def _screened(y: Outputs, alive: Fits | None, kernels: list[str]) -> Fits:
    """Try every link and noise with one kernel, and then the best of them with every kernel."""
    (n, d), pairs = y.U.shape, pairs_for(y.whole)
    # A trend takes a run for each coefficient before it can predict any other.
    trended = [
        Candidate(name, "as given", *pair)
        for name, shape in KERNELS.items()
        for pair in pairs
        if 0 < shape.trend * d < n - 2
        and (pair in WITH_POCKETS and y.whole.pocket if shape.has_pocket else pair in WITH_TRENDS)
    ]
    start = _fresh([*(Candidate(*PLAIN, *pair) for pair in pairs), *trended], y, shrink=2)
    first = fitted(start, y, steps=7, settling=0)
    count = 1 if y.is_binary else 3
    leaders = (first if alive is None else first + alive).best(count, by=slice(2, None))
    scales = [name for name, scale in INPUT_SCALES.items() if d >= scale.least_inputs]
    shapes = [(kernel, scale) for kernel in kernels for scale in scales]
    variants = replace(
        leaders[[i for i in range(len(leaders.candidates)) for _ in shapes]],
        candidates=[
            Candidate(*shape, *each[2:]) for each in leaders.candidates for shape in shapes
        ],
    )
    variants += _wiggly(leaders, y)
    # Under so much noise a trend is often all that the runs can show.
    if (with_laws := [each for each in leaders.candidates if NOISES[each.noise].law]) and d < n - 2:
        planes = [Candidate(PLANE, "as given", *each[2:]) for each in with_laws]
        variants += _fresh(planes, y, shrink=3)
    return first + fitted(variants, y, steps=6, settling=2)


def _rivals(y: Outputs, alive: Fits | None) -> Fits:
    """Screen the whole table, and the candidates that are alive, on a sample of the sites."""
    n, d = y.U.shape
    few = y.sample(max(SCREENING_SITES * (3 if y.is_binary else 1), 2 * d + 30))
    is_large = d > 20 or d * min(n, FITTED_SITES) ** 2 >= 1e8  # A product holds d matrices.
    has_products = d > 1 and not is_large  # In one input it is the plain kernel again.
    kernels = [
        name for name, k in KERNELS.items() if not k.trend and (has_products or not k.is_product)
    ]
    rivals = _screened(few, None if alive is None else fitted(alive, few, 2, 3), kernels)
    if n <= MANY_SITES or len(few.U) >= HEATS:
        return rivals
    # So thin a sample can take smooth detail for roughness, and either for noise.
    best = rivals.best(3, by=slice(0, 1)) + rivals.best(2, by=slice(3, 4))
    usual = [each for each in pairs_for(y) if each in WITH_TRENDS][-1:]
    for pair in usual:
        best += _fresh([Candidate("squared exponential", "as given", *pair)], y, shrink=2)
    best = _distinct(best if alive is None else best + alive.best(1))
    best += _wiggly(best, y, shrink=max(n ** (1 / d) / 3, 8))  # a few times the runs' spacing
    return fitted(best, y.sample(HEATS), steps=7, settling=2)


def _varied(fits: Fits, count: int) -> Fits:
    """Keep the best candidates. If the noise may have a tail, keep the best of each likely noise.

    Kernels differ little in what they make of the mean, and laws of the noise a great deal.
    """
    leaders = fits.best(max(count // 2, 1), by=slice(3, 4))
    log_weights = leaders.log_weights
    leaders = leaders[(log_weights > log_weights.max() - NEGLIGIBLE / 2).nonzero()[:, 0].tolist()]
    best = fits.best(count)
    if not any(NOISES[each.noise].law for each in leaders.candidates):
        return best
    others = [i for i, each in enumerate(best.candidates) if each not in leaders.candidates]
    return leaders + best[others[: count - len(leaders.candidates)]]


def _with_a_noisy_twin(fits: Fits, y: Outputs) -> Fits:
    """In a thin sample a little noise looks like detail, so more sites must settle which it is."""
    noisy = [pair for pair in pairs_for(y) if not NOISES[pair[1]].is_exact]
    if not noisy or not all(NOISES[each.noise].is_exact for each in fits.candidates):
        return fits
    best, d = fits.candidates[0], y.U.shape[-1]
    pair = next((pair for pair in noisy if pair[0] == best.link), noisy[0])
    twin = _fresh([Candidate(*best[:2], *pair)], y, shrink=1)
    twin.theta[:, : 2 * d + 1] = fits.theta[0, : 2 * d + 1]
    return _distinct(twin + fits)


def _distinct(fits: Fits) -> Fits:
    """Keep the last fit of each candidate."""
    return fits[[*{each: i for i, each in enumerate(fits.candidates)}.values()]]


def search(y: Outputs, alive: Fits | None, screen: bool, by_neighbours: bool) -> Fits:
    """Return the candidates that deserve a weight. Without ``screen``, only those alive compete."""
    (n, d), pairs = y.U.shape, pairs_for(y)
    if y.is_flat:
        # The evidence would call the function constant. Assume detail as fine as the runs' spacing.
        only = Candidate(*PLAIN, *pairs[0])
        return _fresh([only], y, shrink=n ** (1 / d))
    if alive is not None:
        kept = [i for i, each in enumerate(alive.candidates) if each[2:] in pairs]
        alive = alive[kept] if kept else None
    count = max(min(ALIVE, int(MATRIX_ENTRIES / n**2)), 1)
    if screen or alive is None:
        screened = _rivals(y, alive)
        rivals = _varied(screened, max(count - 2, 1) if alive else count)
        if alive is not None:  # Of two fits of one candidate, the one from more sites is kept.
            alive = alive.best(max(count // 2, 1))
            rivals = _distinct(rivals + alive if n > HEATS else alive + rivals)
        alive = _with_a_noisy_twin(rivals, y) if n > MANY_SITES else rivals
    some = y.sample(VECCHIA_SITES if by_neighbours else FITTED_SITES)
    if len(alive.candidates) == 1:
        return refitted(alive, some, by_neighbours)
    fits = fitted(alive, some, 8, 3, by_neighbours)
    if fits.bias.min() > 1e-6 and (safe := [pair for pair in WITHOUT_LAWS if pair in pairs]):
        # More runs have cast doubt on every law, so others must be there to take the weight.
        start = _fresh([Candidate(*PLAIN, *pair) for pair in safe], y, shrink=2)
        fits += fitted(start, some, 8, 3, by_neighbours)
    fits = _varied(fits, count)
    log_weights = fits.log_weights
    kept = (log_weights > log_weights.max() - NEGLIGIBLE).nonzero()[:, 0].tolist()
    return replace(fits, score=log_weights, bias=0 * fits.bias)[kept].best(count)
