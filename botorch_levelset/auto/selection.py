"""Which candidates are fitted, on which of the sites, and which are kept."""

from collections.abc import Sequence
from dataclasses import replace

from botorch_levelset import tuning
from botorch_levelset.auto.fits import Fits, fitted, refitted
from botorch_levelset.auto.kernels import INPUT_SCALES, KERNELS, WITH_TRENDS, Pair
from botorch_levelset.auto.noises import NOISES
from botorch_levelset.auto.outputs import Outputs
from botorch_levelset.auto.table import Candidate, pairs_for, priors_of
from botorch_levelset.kernels.matrices import Hyperparameters

PLAIN = "Matérn 5/2", "as given"
PLANE = "plane and Matérn 5/2"
PLAINEST = (
    [
        ("identity", "constant"),
        ("identity", "none, rough"),
        ("identity", "known"),
        ("probit", "binary"),
    ],
    [("log", "a power of the slope"), ("log", "none, rough"), ("log", "known")],
)
"""For terms that add up and for factors, the first of these pairs that can hold the outputs."""
WITHOUT_LAWS = [("identity", "constant"), ("identity", "input-dependent")]


def _fresh(candidates: Sequence[Candidate], y: Outputs, shrink: float) -> Fits:
    """Start from the priors, with lengthscales that many times shorter.

    Under a stated law they start three times as long, or the tail would pass for detail.
    """
    theta = priors_of(candidates, y).centre.clone()
    shrinks = [[shrink / 3 if NOISES[each.noise].law else shrink] for each in candidates]
    Hyperparameters.of(theta, y.U.shape[-1]).log_lengthscale.sub_(theta.new_tensor(shrinks).log())
    own = Hyperparameters.of(theta, y.U.shape[-1]).structure
    for row, each in zip(own, candidates, strict=True):
        if (structure := (kernel := KERNELS[each.kernel]).shape.structure) is not None:
            start = kernel.start(y)
            row[-structure.size(y.U.shape[-1]) :][: len(start)] = start
    return Fits(candidates, theta, *theta.new_zeros(2, len(theta)))


def _wiggly(leaders: Fits, y: Outputs, shrink: float = 8) -> Fits:
    """Start the leader's link and noise again from short lengthscales.

    A fit that starts from long ones ends at an optimum that takes fine detail for noise.
    """
    return _fresh([Candidate(*PLAIN, *leaders.candidates[0].pair)], y, shrink)


def _structures_found(y: Outputs, rivals: Fits) -> Fits:
    """Fit each structure, and return the best of those that can compete with the rivals.

    Until a structure is found, it passes for noise and hides the link. So the plainest links and
    noises get it too.
    """
    best = rivals.best(1)
    allowed = pairs_for(y)
    pairs = [pair for each in PLAINEST for pair in [p for p in each if p in allowed][:1]]
    some = y.sample(min(max(8 * y.U.shape[-1], 2 * tuning.SCREENING_SITES), tuning.STRUCTURE_SITES))
    pairs = pairs or [best.candidates[0].pair]
    kernels = [name for name, each in KERNELS.items() if each.shape.structure and each.suits(some)]
    if not kernels:
        return best[[]]
    found = fitted(best, some, steps=3, settling=2)
    for kernel in kernels:
        start = _fresh([Candidate(kernel, "as given", *pair) for pair in pairs], some, shrink=1)
        found += (leader := fitted(start, some, tuning.STRUCTURE_STEPS, settling=2).best(1))
        likely = {best.candidates[0].pair, (leader.candidates[0].link, "none")}
        if others := sorted(likely.intersection(allowed) - {leader.candidates[0].pair}):
            found += fitted(_with_pairs(leader, others, some), some, steps=8, settling=2)
    found = found[
        (found.score > found.score.max() - tuning.NEGLIGIBLE_NATS).nonzero()[:, 0].tolist()
    ]
    found = found.best(2)
    return found[
        [i for i, each in enumerate(found.candidates) if KERNELS[each.kernel].shape.structure]
    ]


def _with_pairs(one: Fits, pairs: Sequence[Pair], y: Outputs) -> Fits:
    """Start other links and noises from one candidate's kernel."""
    twins = _fresh([Candidate(*one.candidates[0].shape, *pair) for pair in pairs], y, shrink=1)
    noise = Hyperparameters.of(twins.theta, y.U.shape[-1]).noise.shape[-1]
    twins.theta[:, :-noise] = one.theta[:1, -twins.theta.shape[-1] : -noise]
    return twins


def _screened(y: Outputs, alive: Fits | None) -> Fits:
    """Try every link and noise with one kernel, and then the best of them with every kernel."""
    n, d = y.U.shape
    pairs = pairs_for(y.whole)
    has_own_round = y.inputs >= tuning.MANY_INPUTS
    kernels = {
        name: kernel
        for name, kernel in KERNELS.items()
        if not (kernel.shape.structure and has_own_round) and kernel.suits(y)
    }
    trended = [
        Candidate(name, "as given", *pair)
        for name, kernel in kernels.items()
        for pair in pairs
        if pair in kernel.pairs
    ]
    start = _fresh([*(Candidate(*PLAIN, *pair) for pair in pairs), *trended], y, shrink=2)
    first = fitted(start, y, steps=7, settling=0)
    count = 1 if y.is_binary else 3
    leaders = (first if alive is None else first + alive).best(count, by="pair")
    scales = [name for name, scale in INPUT_SCALES.items() if d >= scale.least_inputs]
    shapes = [
        (kernel, scale) for kernel in kernels if not kernels[kernel].pairs for scale in scales
    ]
    variants = replace(
        leaders[[i for i in range(len(leaders.candidates)) for _ in shapes]],
        candidates=[
            Candidate(*shape, *each.pair) for each in leaders.candidates for shape in shapes
        ],
    )
    variants += _wiggly(leaders, y)
    # Under so much noise a trend is often all that the runs can show.
    if (with_laws := [each for each in leaders.candidates if NOISES[each.noise].law]) and d < n - 2:
        planes = [Candidate(PLANE, "as given", *each.pair) for each in with_laws]
        variants += _fresh(planes, y, shrink=3)
    return first + fitted(variants, y, steps=6, settling=2)


def _rivals(y: Outputs, alive: Fits | None) -> Fits:
    """Screen the whole table, and the candidates that are alive, on a sample of the sites."""
    n, d = y.U.shape
    few = y.sample(max(tuning.SCREENING_SITES * (3 if y.is_binary else 1), 2 * d + 30))
    rivals = _screened(few, None if alive is None else fitted(alive, few, 2, 3))
    if n <= tuning.SECOND_ROUND_FROM or len(few.U) >= tuning.SECOND_ROUND_SITES:
        return rivals
    # So thin a sample can take smooth detail for roughness, and either for noise.
    best = rivals.best(3, by="kernel") + rivals.best(2, by="noise")
    usual = [each for each in pairs_for(y) if each in WITH_TRENDS][-1:]
    for pair in usual:
        best += _fresh([Candidate("squared exponential", "as given", *pair)], y, shrink=2)
    best = _distinct(best if alive is None else best + alive.best(1))
    best += _wiggly(best, y, shrink=max(n ** (1 / d) / 3, 8))  # a few times the runs' spacing
    return fitted(best, y.sample(tuning.SECOND_ROUND_SITES), steps=7, settling=2)


def _varied(fits: Fits, count: int) -> Fits:
    """Keep the best candidates. If the noise may have a tail, keep the best of each likely noise.

    Kernels differ little in what they make of the mean, and laws of the noise a great deal.
    """
    leaders = fits.best(max(count // 2, 1), by="noise")
    log_weights = leaders.log_weights
    leaders = leaders[
        (log_weights > log_weights.max() - tuning.NEGLIGIBLE_NATS / 2).nonzero()[:, 0].tolist()
    ]
    best = fits.best(count)
    if not any(NOISES[each.noise].law for each in leaders.candidates):
        return best
    others = [i for i, each in enumerate(best.candidates) if each not in leaders.candidates]
    return leaders + best[others[: count - len(leaders.candidates)]]


def _with_a_noisy_twin(fits: Fits, y: Outputs) -> Fits:
    """Add a noisy version of the best candidate, if all of them are exact.

    In a thin sample a little noise looks like detail, so more sites must settle which it is.
    """
    noisy = [pair for pair in pairs_for(y) if not NOISES[pair[1]].is_exact]
    if not noisy or not all(NOISES[each.noise].is_exact for each in fits.candidates):
        return fits
    best = fits.candidates[0]
    pair = next((pair for pair in noisy if pair[0] == best.link), noisy[0])
    return _distinct(_with_pairs(fits, [pair], y) + fits)


def _distinct(fits: Fits) -> Fits:
    """Keep the last fit of each candidate."""
    return fits[[*{each: i for i, each in enumerate(fits.candidates)}.values()]]


def select(y: Outputs, alive: Fits | None, screen: bool, by_neighbours: bool) -> Fits:
    """Return the candidates that deserve a weight. Without ``screen``, only those alive compete."""
    n, d = y.U.shape
    pairs = pairs_for(y)
    if y.is_flat:
        # The evidence would call the function constant. Assume detail as fine as the runs' spacing.
        only = Candidate(*PLAIN, *pairs[0])
        return _fresh([only], y, shrink=n ** (1 / d))
    if alive is not None:
        kept = [i for i, each in enumerate(alive.candidates) if each.pair in pairs]
        alive = alive[kept] if kept else None
    count = max(min(tuning.MOST_CANDIDATES, int(tuning.MATRIX_ENTRIES / n**2)), 1)
    if screen or alive is None:
        screened = _rivals(y, alive)
        rivals = _varied(screened, max(count - 2, 1) if alive else count)
        if alive is not None:  # Of two fits of one candidate, the one from more sites is kept.
            alive = alive.best(max(count // 2, 1))
            rivals = _distinct(rivals + alive if n > tuning.SECOND_ROUND_SITES else alive + rivals)
        if y.inputs >= tuning.MANY_INPUTS:
            rivals = _distinct(_structures_found(y, rivals) + rivals)
        alive = _with_a_noisy_twin(rivals, y) if n > tuning.SECOND_ROUND_FROM else rivals
    some = y.sample(tuning.VECCHIA_SITES if by_neighbours else tuning.FITTED_SITES)
    if len(alive.candidates) == 1:
        return refitted(alive, some, by_neighbours)
    fits = fitted(alive, some, 8, 3, by_neighbours)
    if fits.bias.min() > 1e-6 and (safe := [pair for pair in WITHOUT_LAWS if pair in pairs]):
        # More runs have cast doubt on every law, so others must be there to take the weight.
        start = _fresh([Candidate(*PLAIN, *pair) for pair in safe], y, shrink=2)
        fits += fitted(start, some, 8, 3, by_neighbours)
    fits = _varied(fits, count)
    log_weights = fits.log_weights
    kept = (log_weights > log_weights.max() - tuning.NEGLIGIBLE_NATS).nonzero()[:, 0].tolist()
    return replace(fits, score=log_weights, bias=0 * fits.bias)[kept].best(count)
