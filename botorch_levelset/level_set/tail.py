"""The rarer side of a level set, in standard normal space."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid, one_hot
from torch.special import ndtri

from botorch_levelset.integration import Mapped, Sample
from botorch_levelset.integration.normal import Copula
from botorch_levelset.integration.subset import Found, anchors_of, distinct, subset_simulation
from botorch_levelset.level_set.excursion import Excursion
from botorch_levelset.utils.autograd import outside_inference_mode
from botorch_levelset.utils.tensors import sobol

LEAST = math.log(1e-14)
STEADY = 24
"""Earlier particles will do if the estimate from them rests on this many draws."""
APART = 0.5
"""Design points that are closer than this, in standard deviations, are one."""


def _tempered(excursion: Excursion, sign: int, sample: Sample) -> Excursion:
    """Reweigh a mixture's members for the relative error of a small probability.

    A member that gives it ``k`` times the heaviest member's value gets ``1 / k`` of its weight. An
    unlikely member with a vast probability would otherwise draw all the points and all the runs.
    """
    tempered = []
    for k, part in enumerate(excursion.parts):
        log_chances = logsigmoid(sign * excursion.by_member(sample.X, k))
        log_masses = (log_chances + sample.weights.log()).logsumexp(-1).clamp_min(LEAST)
        weights = part.belief.weights
        excess = (log_masses - log_masses[weights.argmax()]).clamp_min(0)
        tempered.append((weights.log() - excess).softmax(0))
    return excursion.reweighed(tempered)


@dataclass(frozen=True)
class Tail:
    """The rarer side of a set, found by subset simulation in standard normal space.

    ``sign`` is 1 if the set is the rarer side, and -1 if its complement is. The weights of the
    ``excursion`` are tempered.
    """

    excursion: Excursion
    copula: Copula
    sign: int
    found: Found

    @classmethod
    @outside_inference_mode
    @torch.no_grad()
    def of(
        cls,
        excursion: Excursion,
        copula: Copula,
        seed: int,
        count: int = 1024,
        earlier: Tensor | None = None,
    ) -> Self:
        """Run subset simulation with samples of about that size, from ``earlier`` draws if any."""
        like = copula.root
        typical = copula(ndtri(sobol(128, like, seed)))
        sign = -1 if excursion.log_odds(typical).tanh().sum() > 0 else 1
        count *= math.ceil(len(like) / 40)
        all_weights = [part.belief.weights for part in excursion.parts]
        leader = excursion.reweighed([one_hot(w.argmax(), len(w)).to(w) for w in all_weights])

        def margin(U: Tensor, hope: float = 0.0) -> Tensor:
            return leader.margin(copula(U), sign, hope)

        # Particles follow a slope, and miss a part of the set that lies beyond a plateau.
        sites = like[:0] if excursion.sites is None else excursion.sites[-256:]
        far = 3 * ndtri(sobol(max(256, 16 * len(like)), like, seed))
        others = torch.cat([copula.lifted(sites), far])
        others = others[margin(others) >= 0][: 96 + 12 * len(like)]

        def near(particles: Tensor, of: Excursion, rounds: int) -> Found:
            def log_chance(U: Tensor) -> Tensor:
                return logsigmoid(sign * of.log_odds(copula(U)))

            anchors = anchors_of(margin, torch.cat([particles[::4], others]))
            return Found.near(particles, anchors, log_chance, count, rounds, seed)

        found = None if earlier is None else near(earlier, leader, 1)
        if found is None or found.size < STEADY:
            hopeful = partial(margin, hope=1.0)
            found = near(subset_simulation(hopeful, like, max(count // 8, 256), seed), leader, 2)
        if max(map(len, all_weights)) > 1:
            excursion = _tempered(excursion, sign, Mapped(found.measure, copula).draw(count, seed))
        return cls(excursion, copula, sign, near(found.particles, excursion, 2))

    @property
    def measure(self) -> Mapped:
        return Mapped(self.found.measure, self.copula)

    @property
    def doubt(self) -> float:
        """The expected probability of misclassification, as a share of the rarer side's."""
        log_odds = self.sign * self.excursion.log_odds(self.copula(self.found.particles))
        return float((-log_odds).clamp_max(0).exp().mean())

    def holds(self, X: Tensor) -> Tensor:
        """Return which points are more likely on the rarer side than not."""
        return self.sign * self.excursion.log_odds(X) > 0

    @outside_inference_mode
    def _slopes(self, U: Tensor) -> tuple[Tensor, Tensor]:
        """Return the margin, and its gradient in the normal scores."""
        Z = (U @ self.copula.root.T).clone().requires_grad_()
        with torch.enable_grad():
            margin = self.excursion.margin(self.copula.at_scores(Z), self.sign)
            (slope,) = torch.autograd.grad(margin.sum(), Z)
        return margin.detach(), slope.nan_to_num(0, 0, 0) * self.copula.is_random

    def design_points(self) -> Tensor:
        """Return the boundary's local points of greatest density, the likeliest first.

        Particles go there by damped steps of Hasofer, Lind, Rackwitz and Fiessler. At a corner of
        the boundary those swing from side to side, so a step that turns back is made shorter.
        """
        U = torch.cat([self.found.centres, self.found.particles])
        is_random = self.copula.is_random
        best = U
        least = torch.full_like(U[:, :1], torch.inf)
        pace = torch.full_like(U[:, :1], 0.5)
        last = 0 * U
        for _ in range(200):
            margin, slope = self._slopes(U)
            slope = slope @ self.copula.root
            steepness = slope.norm(dim=-1, keepdim=True) + 1e-300
            normal = slope / steepness
            depth = margin.unsqueeze(-1) / steepness
            distance = (U * is_random).norm(dim=-1, keepdim=True).where(depth > -1e-4, torch.inf)
            best = U.where(distance < least, best)
            least = least.minimum(distance)
            slide = ((normal * U).sum(-1, keepdim=True) * normal - U) * is_random
            pace = (pace * torch.where((slide * last).sum(-1, True) < 0, 0.5, 1.1)).clamp_max(0.5)
            step = pace * slide - depth.clamp(-1, 1) * normal
            last = slide
            U = U + step / step.norm(dim=-1, keepdim=True).clamp_min(1)
            if step.abs().max() < 1e-4:
                break
        # On a staircase, or in a sharp corner, none may settle. Then the best on their way will do.
        has_settled = (depth[:, 0].abs() < 0.01) & (step.norm(dim=-1) < 0.1)
        U = U[has_settled] if has_settled.any() else best[least[:, 0] < least.min() + 0.05]
        U = U[(U * is_random).norm(dim=-1).argsort(stable=True)]
        kept = torch.cdist(distinct(U * is_random, APART), U * is_random)
        return self.copula(U[kept.argmin(-1)] if len(U) else U)

    def importance(self) -> Tensor:
        """Return the mean of ``(dg/dz_j)^2 / |dg/dz|^2`` over the rarer side."""
        sample = self.found.measure.draw(2**13, seed=0)
        masses = sample.weights * self.holds(self.copula(sample.X))
        if not masses.any():
            raise ValueError("The model puts no point in the set, or none outside it.")
        rows = (masses > 1e-3 * masses.mean()).nonzero()[:, 0]
        squares = torch.cat([self._slopes(sample.X[part])[1].square() for part in rows.split(256)])
        shares = masses[rows] @ (squares / (squares.sum(-1, keepdim=True) + 1e-300))
        return shares / shares.sum().clamp_min(1e-300)
