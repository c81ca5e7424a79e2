"""The largest box that lies wholly in the set.

A small box is grown by sequential linear programming, against the weakest of many points that move
with it. Joint posterior draws then say whether it is sure enough. If not, it is grown again with
more caution, or else shrunk away from its weakest point.
"""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from scipy.optimize import minimize
from scipy.special import ndtri
from torch import Tensor

from botorch_levelset.level_set.decision.margins import Margins, with_slopes
from botorch_levelset.level_set.decision.window import Window
from botorch_levelset.level_set.excursion import Excursion
from botorch_levelset.space import Space
from botorch_levelset.utils.seeds import child
from botorch_levelset.utils.tensors import exact_distances, in_chunks, sobol, sobol_to_the_faces
from botorch_levelset.views.belief import ROUGH

POINTS, VIEW_POINTS = 1024, 48
"""A box is checked at so many points in each round, and as many near the weakest."""
ACTIVE = 12
"""So many of them bound its next step."""
ROUNDS = 24
STARTS = 3
CLEARANCE = 2e-4
"""Steps aim at this margin, so that the curvature of a limit does not spoil them."""
MOST_VALUES = 12
"""Of a category's values, at most so many subsets are tried."""
DRAWS = 2000
REGROWTHS = 3
SHRINKS = 0.97, 0.93, 0.87, 0.8, 0.7, 0.6, 0.5, 0.3
AT_THE_POINTS = 0.7
"""The share of the risk that the checked points get. A draw can also fail between them."""


@dataclass(frozen=True)
class _Grower:
    """Grows windows whose points all have a positive margin, and which hold a given design."""

    excursion: Excursion
    space: Space
    caution: float
    held: Tensor  # d codes: NaN where a column is free
    seed: int
    is_close: bool = False  # whether a view's weakest points get more than a rough look

    @property
    def count(self) -> int:
        return VIEW_POINTS if self.excursion.has_views else POINTS

    def margins(self, X: Tensor, is_rough: bool = True) -> Tensor:
        """Return each design's least margin."""
        excursion = self.excursion.with_effort(ROUGH) if is_rough else self.excursion
        return Margins.exact(excursion, self.space)(X[None], self.caution)[0].amin(-1)

    def checked(self, window: Window, earlier: Tensor, turn: int) -> tuple[Tensor, Tensor]:
        """Return points of the unit cube, the weakest first, and the first ones' least margins."""
        seed = child(self.seed, "check", turn)
        fresh = sobol_to_the_faces(self.count // 2, earlier, seed)
        steps = sobol(self.count, earlier, seed, dim=earlier.shape[-1] + 1)
        steps = (2 * steps[:, 1:] - 1) * 30 ** -steps[:, :1]
        near = earlier[torch.arange(self.count, device=earlier.device) % min(len(earlier), 16)]
        near = near.where((near % 1 == 0) & (steps.abs() < 0.3), near + steps).clamp(0, 1)
        V = torch.cat([earlier[:ACTIVE], fresh, fresh.round(), near]).unique(dim=0)
        least, order = self.margins(window.at(V)).sort(stable=True)
        V = V[order]
        if self.is_close:
            rows = self._bounding(window, V)
            least, order = self.margins(window.at(V[rows]), is_rough=False).sort(stable=True)
            V = torch.cat([V[rows][order], V[~rows]])
        return V, least

    def grown(self, window: Window, V: Tensor | None = None) -> tuple[Window | None, Tensor]:
        """Return the largest sound window that the steps meet, and the last weak points."""
        best, radius = None, 0.2 if V is None else 0.05
        V = 0 * self.held[None].nan_to_num() + 0.5 if V is None else V
        enough = 0.01 if self.excursion.has_views else 0.001
        stalls = 0
        for turn in range(ROUNDS):
            V, least = self.checked(window, V, turn)
            is_sound = bool(least[0] >= 0)
            gain = window.log_volume - (-1e9 if best is None else best.log_volume)
            best = window if is_sound and gain > 0 else best
            stalls = stalls + 1 if gain < enough else 0
            if not window.columns or stalls == 3 or (is_sound and stalls == 2):
                break
            radius = min(1.5 * radius, 0.3) if is_sound else 0.6 * radius
            window = self._stepped(window, V[self._bounding(window, V)], radius)
        return best, V

    def _bounding(self, window: Window, V: Tensor) -> Tensor:
        """Return which are the weakest points, or the weakest on each face."""
        on_faces = torch.cat([V[:, window.columns] == 0, V[:, window.columns] == 1], dim=-1)
        is_first = (on_faces & (on_faces.cumsum(0) <= 2)).any(-1)
        return is_first | (torch.arange(len(V), device=V.device) < ACTIVE)

    def _stepped(self, window: Window, V: Tensor, radius: float) -> Window:
        """Maximise the volume, with the margins at those points as planes."""
        X = window.at(V)
        excursion = self.excursion if self.is_close else self.excursion.with_effort(ROUGH)
        margins = Margins.near(excursion, self.space, X)
        values, slopes = with_slopes(
            lambda X: margins(X, self.caution), self.space, X, window.columns
        )
        share = V[:, None, window.columns]
        rows = torch.cat([slopes * (1 - share), slopes * share], dim=-1).flatten(end_dim=1)
        start = window.ends.flatten()
        held = self.space.to_unit(self.held.nan_to_num(0)).where(~self.held.isnan(), torch.nan)
        held = held[window.columns]
        lower = torch.cat([0 * start[: len(held)], held.nan_to_num(0)]).maximum(start - radius)
        upper = torch.cat([held.nan_to_num(1), 0 * start[: len(held)] + 1]).minimum(start + radius)
        # A margin that no step within the radius can mend is asked to rise as far as it can.
        reach = (rows * (upper - start)).maximum(rows * (lower - start)).sum(-1)
        clearance = CLEARANCE * (10 if self.excursion.has_views else 1)
        offsets = (values.flatten() - clearance).maximum(-0.5 * reach) - rows @ start
        ends = _widest(
            *(each.tolist() for each in (start, lower, upper, rows, offsets, window.floors))
        )
        return replace(window, ends=start.new_tensor(ends).view(2, -1))


def _widest(*given: Sequence[Any]) -> list[float]:
    """Return the ends of the largest box within bounds, with ``rows @ ends + offsets >= 0``."""
    start, lower, upper, rows, offsets, floors = map(np.array, given)
    m = len(floors)
    to_widths = np.hstack([-np.eye(m), np.eye(m)])
    rows, offsets = np.vstack([rows, to_widths]), np.concatenate([offsets, np.zeros(m)])

    def loss(ends: np.ndarray) -> tuple[float, np.ndarray]:
        widths = np.maximum(to_widths @ ends, 0) + floors + 1e-4
        return -np.log(widths).sum(), -(1 / widths) @ to_widths

    rule = {"type": "ineq", "fun": lambda ends: rows @ ends + offsets, "jac": lambda _: rows}
    bounds = np.stack([lower, np.maximum(lower, upper)], axis=-1)
    with warnings.catch_warnings(action="ignore"):  # It steps past a bound by rounding.
        ends = minimize(loss, start, jac=True, method="SLSQP", bounds=bounds, constraints=rule).x
    ends = np.clip(ends.round(12), *bounds.T) if np.isfinite(ends).all() else start
    return np.concatenate([ends[:m], np.maximum(ends[:m], ends[m:])]).tolist()


def largest_box(
    excursion: Excursion,
    plausible: Sequence[Excursion],
    space: Space,
    confidence: float,
    containing: Tensor,
    seed: int,
) -> dict[str, Any] | None:
    """Return each input's range or values, or None if no design at all is sure enough.

    ``containing`` has the codes of a design that it must hold, with NaN where any will do. The
    draws come from the ``plausible`` versions of the set, if there are any.
    """
    risk = 1 - confidence
    caution = -float(ndtri(risk / 8))
    first = _Grower(excursion, space, caution, containing, seed)
    # A close look may be sure where a rough one is not, and a small box needs less caution.
    close = replace(first, is_close=excursion.has_views)
    for grower in (first, *[close] * close.is_close, replace(close, caution=-float(ndtri(risk)))):
        if len(centres := _centres(grower)):
            break
    found = [_from(grower, x) for x in centres]
    if not (sound := [each for each in found if each[0] is not None]):
        return None
    window, V = max(sound, key=lambda each: each[0].log_volume)  # type: ignore[union-attr]
    was_rough = excursion.has_views and not grower.is_close
    grower = replace(grower, is_close=excursion.has_views)
    assert window is not None
    sources = plausible or [excursion]
    surest, shares = None, iter(SHRINKS)
    for turn in range(REGROWTHS + len(SHRINKS)):
        if turn or was_rough:
            again = _regrown(grower, window, V) if turn < REGROWTHS else (None, V)
            if again[0] is not None:
                window, V = again[0], again[1]
            elif surest is not None:
                window = window.shrunk(
                    containing.where(~containing.isnan(), surest), next(shares, 0.3)
                )
        X = window.at(
            torch.cat([V[:64], V[64 :: 8 if excursion.has_views else max(len(V) // 256, 1)]])
        )
        draws = torch.cat(
            [each.draw(X, DRAWS // len(sources), seed + k) for k, each in enumerate(sources)]
        )
        missed = 1 - draws.all(-1).double().mean()
        if missed <= AT_THE_POINTS * risk:
            return window.in_words()
        passes = draws.sum(0)
        apart = space.distances(X, X[passes.argmin(0, keepdim=True)])[:, 0]
        surest = X[apart.masked_fill(passes < passes.max(), -1).argmax()]
        excess = float((missed / risk / AT_THE_POINTS).log())
        grower = replace(grower, caution=1.15 * grower.caution + 0.3 * excess)
    return None


def _regrown(grower: _Grower, window: Window, V: Tensor) -> tuple[Window | None, Tensor]:
    """Fit a window to new margins. Failing that, drop the listed values at its weakest point."""
    held = grower.held
    while (found := grower.grown(window, V))[0] is None:
        weakest = window.at(found[1][:1])[0]
        many = [j for j, codes in window.listed.items() if len(codes) > 1 and weakest[j] != held[j]]
        if not many:
            break
        j = max(many, key=lambda j: len(window.listed[j]))
        codes = window.listed[j]
        codes = codes[codes != weakest[j]]
        if window.space.parameters[j].is_ordered:  # The rest must stay a range.
            sides = codes[codes < weakest[j]], codes[codes > weakest[j]]
            codes = max(sides, key=len) if held[j].isnan() else sides[int(held[j] > weakest[j])]
        window = replace(window, listed={**window.listed, j: codes})
    return found


def _centres(grower: _Grower) -> Tensor:
    """Return sure designs that have much room around them, and are far from one another."""
    space = grower.space
    X = space.spread(max(4 * grower.count, 512), grower.seed).double()
    if (sites := grower.excursion.sites) is not None:
        X = torch.cat([X, space.nearest(sites[-grower.count :]).double()])
    X = X.where(grower.held.isnan(), grower.held).unique(dim=0)
    margins = grower.margins(X)
    if grower.is_close:
        rows = margins.topk(min(4 * ACTIVE, len(X))).indices
        margins[rows] = grower.margins(X[rows], is_rough=False)
    is_sure = margins >= 0
    sure, others = space.embedded(X[is_sure]), space.embedded(X[~is_sure])
    room = torch.ones_like(sure[:, 0]) * space.dim
    if len(others) and len(sure):
        room = in_chunks(lambda rows: exact_distances(rows, others).amin(-1), sure, others.numel())
    chosen = X[:0]
    least = room.max() / 2 if len(room) else 0
    for _ in range(1 if grower.excursion.has_views else STARTS):
        if len(room) and room.max() > least:
            row = room.argmax(0, keepdim=True)
            chosen = torch.cat([chosen, X[is_sure][row]])
            room = room * (exact_distances(sure, sure[row])[:, 0] > 1.5 * room[row])
    return chosen


def _from(grower: _Grower, x: Tensor) -> tuple[Window | None, Tensor]:
    """Grow a window from one design, add a category's values while that pays, and round it."""
    space = grower.space
    columns = space.where(lambda each: each.is_ordered and each.count != 1)
    listed = {j: x[j, None] for j in range(space.dim) if j not in columns}
    u = space.to_unit(x)
    # The design's own whole values stay in, so that rounding leaves some.
    grower = replace(grower, held=x.where(space.discrete, grower.held))
    point = Window(space, columns, u[columns].expand(2, -1), listed)
    best, V = grower.grown(point)
    for j in (j for j in listed if best is not None and (space.parameters[j].count or 1) > 1):
        codes = space.parameters[j].codes(x)
        X = x.repeat(len(codes), 1)
        X[:, j] = codes
        depths = grower.margins(X).masked_fill(codes == x[j], torch.inf)
        codes = codes[depths.argsort(descending=True, stable=True)][: int((depths >= 0).sum())]
        sizes = torch.linspace(1, len(codes), MOST_VALUES, device=x.device).round().unique()
        for size in sizes[1:].long().tolist():
            assert best is not None
            wider = grower.grown(replace(point, listed={**best.listed, j: codes[:size]}))
            if wider[0] is not None and wider[0].log_volume > best.log_volume:
                best, V = wider
    if best is None or (whole := best.whole()).columns == best.columns:
        return best, V
    return _regrown(grower, whole, V)
