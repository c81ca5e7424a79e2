"""The read-outs of this package's models that have one prior."""

import math
from collections.abc import Iterator

import torch
from botorch.exceptions import UnsupportedError
from torch import Tensor

from botorch_levelset.belief import Points
from botorch_levelset.belief.labels import success_chance
from botorch_levelset.belief.leave_one_out import LeaveOneOut
from botorch_levelset.inference.data import Data
from botorch_levelset.inference.replicates import Averages, Replicates
from botorch_levelset.models.parts.heavy_noise import HeavyRuns
from botorch_levelset.readout.base import Readout
from botorch_levelset.readout.surprises import Surprises


class ModelReadout(Readout):
    """For a model that keeps its runs, and can be conditioned on others."""

    @property
    def data(self) -> Data:
        return self.model.data

    def particle_moments(self, points: Points) -> tuple[Tensor, Tensor, Tensor]:
        return points.mean, points.variance, self.model.observation_noise(self.belief, points)

    def leave_one_out(self) -> LeaveOneOut:
        try:
            return super().leave_one_out()
        except UnsupportedError:
            if self.data.grad is not None:
                raise
        groups = self.data.replicates
        if len(groups) < 2:
            raise ValueError("Leave-one-out needs two distinct inputs, but there is one. Add runs.")
        mean, variance, noise = self.left_out_moments()
        observed = groups.sum(self.data.Y[:, 0].double()) / groups.counts
        counts = (groups.counts // self.runs_per_label).clamp_min(1)
        return LeaveOneOut(self.data.sites, observed, mean, variance, noise / counts)

    def left_out_moments(self) -> Tensor:
        """Return the `moments` at each distinct input, by repeating the inference without it."""
        data = self.data
        site = self.data.replicates.site
        columns = []
        for k in range(len(data.replicates)):
            others = self.model.with_data(data.at_sites(site[site != k]))
            moments = others.readout().moments(data.X[site == k][:1])
            if data.Yvar is not None:
                moments[2] = data.Yvar[site == k].mean()
            columns.append(moments)
        return torch.cat(columns, dim=-1)

    def noise_evidence(self) -> Iterator[tuple[float, str]]:
        """Test the scatter of the repeats against four times the variance that they report."""
        data = self.data
        if data.Yvar is None or data.batch_shape:
            return
        averages = Averages.of(data.replicates, data.Y[:, 0].double(), data.Yvar[:, 0].double())
        squares = float(averages.scatter)
        freedom = float(averages.freedom)
        if freedom:
            ratio = math.sqrt(squares / freedom)
            yield (
                3 / 8 * squares - freedom * math.log(2),
                f"Repeats scatter {ratio:.2g} times as much as their standard errors say.",
            )


class SampledReadout(ModelReadout):
    """For a model that would have to sample its posterior again for each run that is left out."""

    def leave_one_out(self) -> LeaveOneOut:
        return LeaveOneOut.of(self.belief)


class LinkedReadout(ModelReadout):
    """For a model whose mean output is a rising function of its latent one."""

    has_link = True

    def particle_outputs(self, f: Tensor) -> Tensor:
        return self.model.mean_output(f)

    def particle_moments(self, points: Points) -> tuple[Tensor, Tensor, Tensor]:
        return self.model.output_moments_at(points)


class ProbitReadout(LinkedReadout):
    """For a classifier, whose outputs are labels or are cut into labels."""

    takes_labels = is_classifier = True

    @property
    def runs_per_label(self) -> int:  # type: ignore[override]
        return self.model.replicates

    @property
    def label_cut(self) -> float | None:
        return self.model.threshold

    def score_new_runs(
        self, X: Tensor, y: Tensor, threshold: float | None, Yvar: Tensor | None = None
    ) -> Surprises:
        chance = success_chance(self.belief, self.belief.at(X))
        return Surprises.of_labels(X, y, self.model.labels_of(y), chance)

    def regrouped(self, X: Tensor, y: Tensor, latest: Surprises) -> Surprises | None:
        """Score the average of each full group of replicates by the forecast for its first run."""
        if self.runs_per_label == 1:
            return latest
        labels_of = self.model.labels_of
        chance = latest.side.where(labels_of(latest.y), 1 - latest.side)
        blocks = Replicates.find(X).in_blocks(self.runs_per_label)
        cut = self.label_cut or 0
        first = blocks.first_row - (len(y) - len(chance))
        kept = (first >= 0) & (blocks.counts >= self.runs_per_label)
        average = (cut + blocks.mean(y - cut))[kept]
        X = X[blocks.first_row[kept]]
        return Surprises.of_labels(X, average, labels_of(average), chance[first[kept]]) or None


class StudentTReadout(ModelReadout):
    """For a model with Student-t noise."""

    def half_width(self, runs: LeaveOneOut) -> Tensor:
        law = HeavyRuns.of_noise(0 * runs.mean, runs.variance, runs.noise, self.model.df)
        return law.quantile(runs.mean.new_tensor(0.975))

    def score_new_runs(
        self, X: Tensor, y: Tensor, threshold: float | None, Yvar: Tensor | None = None
    ) -> Surprises:
        mean, variance, noise = self.moments(X).unsqueeze(1)
        law = HeavyRuns.of_noise(mean, variance, noise, self.model.df)
        return Surprises.of(X, y, law.cdf, threshold, step=0.0)

    def noise_evidence(self) -> Iterator[tuple[float, str]]:
        yield (
            self.model.log_factor_of_skew(),
            "The noise is skewed, and this model follows its bulk, which is not its mean. It comes "
            "nearer with more runs in each average: raise replicates.",
        )
