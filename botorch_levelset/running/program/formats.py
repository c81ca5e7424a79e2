"""What formats such as ``{load:.3f}`` do to the inputs, so that a study records what was run."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from botorch_levelset.running.program.placeholders import Placeholder
from botorch_levelset.search.distinct import SAME
from botorch_levelset.space import Space
from botorch_levelset.space.rounding import COARSEST

PROBES = 1009
"""How many values of a range are tried. A prime keeps them from all being round."""
LARGEST_SEED = 2**31 - 1


class Formats:
    """Rounds each input to a value that all its formats write exactly.

    It refuses a format that would erase an input, change a listed value or overflow its field.

    Args:
        placeholders: Those of the command and the templates.
        fields: Those of the templates, where a width may stand for fixed columns.
        space: The inputs.
        candidates: The only points that may be run, if there is such a table.
    """

    def __init__(
        self,
        placeholders: Collection[Placeholder],
        fields: Collection[Placeholder],
        space: Space,
        candidates: Tensor | None,
    ) -> None:
        self._formats = {
            name: [each for each in placeholders if each.name == name and each.format]
            for name in ("id", "seed", *space.names)
        }
        self._limits: dict[str, tuple[float, float]] = {}
        written: dict[str, list[Any]] = {}
        for j, name in enumerate(space.names):
            if self._formats[name]:
                listed = None if candidates is None else candidates[:, j].double().unique()
                written[name] = self._checked_input(space, name, listed)
        for name in {"id", "seed"} - {*space.names}:
            self._check_exact(name, [LARGEST_SEED])
        written.setdefault("seed", [LARGEST_SEED])
        for field in fields:
            _check_fits(field, written.get(field.name, ()))

    def as_written(self, values: Mapping[str, Any]) -> dict[str, Any]:
        """Return the values that the program will read. Rounding takes none out of its bounds."""
        written = dict(values)
        for name, (lower, upper) in self._limits.items():
            rounded = self._rounded(name, values[name])
            written[name] = min(max(rounded, lower), upper)
        return written

    def _rounded(self, name: str, value: Any) -> Any:
        for each in 2 * self._formats[name]:  # One format may undo the work of another.
            if isinstance(value, str):
                value = value if each.text(value).strip() == value.strip() else each.text(value)
            elif value is not None and not isinstance(value, bool):
                value = type(value)(float(each.text(value)))
        return value

    def _checked_input(self, space: Space, name: str, listed: Tensor | None) -> list[Any]:
        """Check an input's formats all over its range, and return those values as written."""
        parameter = space.inputs[name]
        like = space.bounds.double()
        lower, upper = parameter.limits
        if not parameter.is_ordered or lower == upper:
            values = [*map(parameter.decode, parameter.codes(like).tolist())]
            self._check_exact(name, values)
            return values
        shares = torch.arange(PROBES + 1, dtype=like.dtype, device=like.device) / PROBES
        codes = parameter.quantile(shares) if listed is None else listed
        values = [self._rounded(name, parameter.decode(code)) for code in codes.tolist()]
        moves = parameter.warped(like.new_tensor(values)) - parameter.warped(codes)
        move, worst = (moves / parameter.span(like).diff()).abs().max(0)
        inside = [each for each in values if lower <= each <= upper]
        if move > (1.001 * COARSEST if listed is None else SAME) or not inside:
            self._refuse(name, parameter.decode(float(codes[worst])))
        if listed is None:
            self._limits[name] = min(inside), max(inside)
        return values

    def _check_exact(self, name: str, values: Sequence[Any]) -> None:
        for value in values:
            if self._rounded(name, value) != value:
                self._refuse(name, value)

    def _refuse(self, name: str, value: Any) -> None:
        formats = " and ".join(map(str, self._formats[name]))
        raise ValueError(
            f"{formats} would turn {value!r} into {self._rounded(name, value)!r}. Give it more "
            f"digits, write {{{name}}} for all of them, or allow only values that it can write."
        )


def _check_fits(field: Placeholder, values: Sequence[Any]) -> None:
    longest = max(map(field.text, values), key=len, default="")
    if field.columns is not None and len(longest) > field.columns:
        raise ValueError(
            f"{field} has {field.columns} columns, too few for {longest}, which would move the "
            "rest of its line. Widen it, give it fewer digits, or leave the width out."
        )
