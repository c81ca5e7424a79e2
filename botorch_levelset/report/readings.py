"""The numbers behind a slice, from which the page answers for the point that its reader names."""

import base64
from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import Tensor

from botorch_levelset.answer.answer import Answer
from botorch_levelset.belief import Belief
from botorch_levelset.belief.marginals import Marginals
from botorch_levelset.level_set.excursion import Excursion
from botorch_levelset.space.picture import Picture


@dataclass(frozen=True)
class Readings:
    """Each has a value for each point of a picture.

    Attributes:
        columns: Those of `Study.predict`, or none if they would take too long.
        log_odds: Those of being in the set, if there is one.
        by_limit: Those of each of the excursion's `limits`.
    """

    picture: Picture
    columns: dict[str, Tensor]
    log_odds: Tensor | None
    by_limit: list[Tensor]

    @classmethod
    @torch.no_grad()
    def of(cls, answer: Answer, excursion: Excursion | None, picture: Picture, full: bool) -> Self:
        known = dict[Belief, Marginals]()
        X = picture.points
        columns = answer.values(X, 0.95, None, known) if full or excursion is None else {}
        odds = (None, []) if excursion is None else excursion.by_limit(X, known)
        return cls(picture, columns, *odds)

    def as_plain(self, outputs: tuple[str, ...]) -> dict[str, Any]:
        """Return them for the page's script."""
        columns = self.columns
        values = []
        for output in outputs if columns else ():
            prefix = f"{output}_" * (len(outputs) > 1)
            values.append((output, [columns[prefix + k] for k in ("mean", "lower", "upper")]))
        for name in columns:
            if f"{name}_lower" in columns:
                values.append((name, [columns[name + k] for k in ("", "_lower", "_upper")]))
        log_odds = self.log_odds
        return {
            "values": [{"name": name, "columns": [*map(_packed, own)]} for name, own in values],
            "probability": None if log_odds is None else _packed(log_odds.sigmoid()),
            "limits": [_packed(each.clamp(-1e30, 1e30).asinh()) for each in self.by_limit],
            "success": _packed(columns["success"]) if "success" in columns else None,
            "allowed": _packed(self.picture.allowed),
        }


def _packed(values: Tensor) -> dict[str, Any]:
    """Return the value nearest to zero and, unless all are that, the differences as float32."""
    values = values.double()
    finite = values[values.isfinite()]
    offset = float(finite[finite.abs().argmin()]) if len(finite) else 0.0
    rest = (values - offset).float().numpy(force=True).astype("<f4")
    return {"offset": offset, "rest": base64.b64encode(rest.tobytes()).decode() * bool(rest.any())}
