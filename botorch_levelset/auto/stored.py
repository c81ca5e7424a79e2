"""A fitted mixture, in a form that a state dict can hold."""

import json
from typing import Self

import torch
from torch import Tensor
from torch.nn import Module

from botorch_levelset import tuning
from botorch_levelset.auto.fits import Fits
from botorch_levelset.auto.outputs import Outputs
from botorch_levelset.auto.table import (
    Candidate,
    links_of,
    most_hyperparameters,
    pairs_for,
    table_digest,
    widened,
)
from botorch_levelset.inference.links import Links
from botorch_levelset.kernels.structures import Structure

NAME_BYTES = 160
"""The room for the names of one candidate's blocks."""


class StoredFit(Module):
    """A fitted mixture as buffers of a fixed size, so that a state dict suits any runs.

    Attributes:
        names: The names of each candidate's blocks, as JSON in UTF-8.
        theta: Each candidate's hyperparameters.
        score: Its log weight.
        links: The constants of its link.
        screened_at: The number of runs on which the whole table last competed.
        table: The `table_digest` of that table.
    """

    names: Tensor
    theta: Tensor
    score: Tensor
    links: Tensor
    screened_at: Tensor
    table: Tensor

    def __init__(self, inputs: Tensor, biases: Structure | None = None) -> None:
        """Make an empty one for the columns and the device of these inputs of a kernel."""
        super().__init__()
        slots = tuning.MOST_CANDIDATES
        size = most_hyperparameters(inputs.shape[-1], biases)
        self.register_buffer("names", inputs.new_zeros(slots, NAME_BYTES, dtype=torch.int64))
        for name, shape in {"theta": (size,), "score": (), "links": (7,)}.items():
            self.register_buffer(name, inputs.new_zeros(slots, *shape, dtype=torch.float64))
        for name in ("screened_at", "table"):
            self.register_buffer(name, inputs.new_zeros((), dtype=torch.int64))

    @classmethod
    def of(cls, fits: Fits, y: Outputs, screened_at: int) -> Self:
        stored = cls(y.U, y.biases)
        count = len(fits.candidates)
        texts = (json.dumps(each, ensure_ascii=False).encode() for each in fits.candidates)
        stored.names[:count] = stored.names.new_tensor(
            [[*each.ljust(NAME_BYTES, b"\0")] for each in texts]
        )
        stored.theta[:count] = widened(fits.theta, stored.theta.shape[-1])
        stored.score[:count] = fits.score - fits.score.max()
        stored.links[:count] = links_of(fits.candidates, y).table
        stored.screened_at.fill_(screened_at)
        stored.table.fill_(table_digest())
        return stored

    def fits(self) -> Fits | None:
        """Return the candidates, unless there are none or they were chosen from another table."""
        if int(self.table) != table_digest():
            return None
        texts = (bytes(row).rstrip(b"\0") for row in self.names.tolist())
        candidates = [Candidate(*json.loads(text)) for text in texts if text]
        theta, score = (each[: len(candidates)].double() for each in (self.theta, self.score))
        return Fits(candidates, theta, score, torch.zeros_like(score))

    def links_of(self, fits: Fits) -> Links:
        return Links.of(self.links[: len(fits.candidates)].clone())

    def holds(self, y: Outputs) -> bool:
        """Whether there is a fit, and its candidates' links and noises can hold these outputs."""
        if (fits := self.fits()) is None:
            return False
        # Runs scatter beyond the two levels of a link between outcomes. Only their mean does not.
        bounded = [i for i, each in enumerate(fits.candidates) if each.noise != "two outcomes"]
        links = self.links_of(fits)[bounded]
        is_inside = links.reach(y.least).all() and links.reach(y.most).all()
        was_flat = int(self.screened_at) == 0
        suits = {each.pair for each in fits.candidates} <= set(pairs_for(y))
        return bool(is_inside) and suits and was_flat == y.is_flat
