"""What a study asks of a sheet, and what it puts in one."""

import math
import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from difflib import get_close_matches
from pathlib import Path
from typing import Any, Self

from botorch_levelset.cli.files import key_of
from botorch_levelset.cli.sheets.grids import grids_of, sheet_content
from botorch_levelset.cli.sheets.table import Table
from botorch_levelset.space import Categorical, tables
from botorch_levelset.storage.failure_values import is_listed
from botorch_levelset.storage.run import CANCELLED, DISCARDED, FAILED, FINISHED
from botorch_levelset.study import Study
from botorch_levelset.targets import OUTPUT

Columns = dict[str, list[Any]]


def _free(name: str, taken: Sequence[str]) -> str:
    """Return the name that a study's tables give a column of their own."""
    return _free(f"{name}_", taken) if name in taken else name


@dataclass(frozen=True)
class Reader:
    """Reads one sheet for a study."""

    study: Study
    table: Table

    @classmethod
    def of(
        cls, study: Study, content: bytes, tab: str | None, decimal: str | None, has_results: bool
    ) -> Self:
        space, outputs = study._space, study._settings.target.outputs
        labels = {name: each.labels for name, each in space.inputs.items()}
        needed = [[name] for j, name in enumerate(space.names) if j not in space.fixed]
        results = [name for output in outputs for name in _titles(study, output)]
        if has_results:
            needed.append(results.copy())
            results += [name for output in outputs for name in _error_titles(study, output)]
            needed += [[name] for name in _slopes(study)]
            results += _slopes(study)
        results = results * has_results
        own = [_free(name, space.names) for name in ("id", "status") * has_results]
        words = [*labels, *outputs, *(str(label) for each in labels.values() for label in each)]
        grids = grids_of(content, words)
        if tab is not None:
            names = [each.name for each in grids if each.separator is None]
            if not (grids := [each for each in grids if key_of(each.name) == key_of(tab)]):
                raise ValueError(f"It has no sheet {tab!r}, only {names}.")
        table = Table.find(grids, needed, [*labels, *results, *own])
        table.decimal = decimal
        table.fill(labels, results)
        return cls(study, table)

    def inputs(self) -> Columns:
        table, columns, like = self.table, {}, self.study.bounds.double()
        for name, parameter in self.study._space.inputs.items():
            if name not in table.columns:
                continue
            if parameter.labels or type(parameter) is Categorical:
                columns[name] = table.choices(name, getattr(parameter, "values", parameter.labels))
                continue
            codes = like.new_tensor(table.numbers(name))
            if len(rows := (~parameter.admits(codes)).nonzero()):
                table.refuse(name, [*table.rows][int(rows[0])], f"must be {parameter.rule}")
            columns[name] = [*map(parameter.decode, codes.tolist())]
        return columns

    def _column(self, titles: Sequence[str]) -> list[Any] | None:
        """Return the one of these columns that has any values."""
        table = self.table
        columns = {k: table.numbers(k, is_result=True) for k in titles if k in table.columns}
        used = [title for title, cells in columns.items() if cells.count("") < len(cells)]
        if len(used) > 1 and len({repr(columns[title]) for title in used}) > 1:
            raise ValueError(f"The columns {used} would be the same thing. Rename one.")
        if used and used[0] != next(iter(columns)):
            table.notes.append(f"{next(iter(columns))!r} is empty, so {used[0]!r} stands for it.")
        return columns[(used or [*columns])[0]] if columns else None

    def results(self) -> Columns:
        """An exported history says ``failed`` in a column of its own."""
        names = self.study._settings.target.outputs
        columns = {name: self._column(_titles(self.study, name)) for name in names}
        results = {name: cells for name, cells in columns.items() if cells is not None}
        for name in (name for name in names if name not in results):
            if close := get_close_matches(key_of(name), [*map(key_of, self.others())], cutoff=0.75):
                raise ValueError(f"It has no column {name!r}, but has {close[0]!r}. Rename that.")
            self.table.notes.append(f"It has no column {name!r}. A later sheet can add that.")
        if (title := _free("status", self.study.names)) in self.table.columns:
            failure_values = self.study._settings.failure_values
            for i, status in enumerate(key_of(str(each)) for each in self.table.cells(title)):
                values = [c[i] for c in results.values() if c[i] != "" and math.isfinite(c[i])]
                has_value = not all(is_listed(each, failure_values) for each in values)
                if status == FAILED and has_value:
                    rule = "the row has a result. Empty one of the two"
                    self.table.refuse(title, [*self.table.rows][i], rule)
                for cells in results.values() if status in (FAILED, CANCELLED, DISCARDED) else ():
                    cells[i] = math.nan if status == FAILED else ""
        return results

    def ids(self) -> Columns:
        title = _free("id", self.study.names)
        return {title: self.table.ids(title)} if title in self.table.columns else {}

    def others(self) -> Columns:
        """Return the named columns that the study has no use for."""
        table, others = self.table, dict[str, list[Any]]()
        for k, title in enumerate(table.header):
            if title != "" and k not in table.columns.values():
                others[_free(str(title), [*others])] = [row[k] for row in table.rows.values()]
        return others

    def tell(self) -> int:
        """Tell the study every row or none, and return how many have no result yet."""
        study, results = self.study, self.results()
        errors = {name: self._column(_error_titles(study, name)) for name in results}
        sem = {name: cells for name, cells in errors.items() if cells is not None} or None
        blanks = [all(cell == "" for cell in row) for row in zip(*results.values(), strict=True)]
        slopes = [self._column([title]) or [] for title in _slopes(study)]
        rows = [[math.nan if g == "" else g for g in row] for row in zip(*slopes, strict=True)]
        X = self.inputs() | self.ids()
        with self._in_its_own_rows():
            study.tell(X, results, rows if slopes else None, sem=sem)
        return sum(blanks)

    def predict(self, confidence: float, output: str | None) -> Columns:
        study, columns = self.study, self.inputs()
        with self._in_its_own_rows():
            X = tables.points(study._space, columns)
            if len(rows := (~study._space.may_run(X)).nonzero()):
                warnings.warn(
                    f"{len(rows)} case(s), such as row {int(rows[0])}, are outside the bounds or "
                    "the constraints, or between the allowed values. No run goes there, so their "
                    "predictions are extrapolations.",
                    stacklevel=1,
                )
            predictions = study.predict(X, confidence, output=output)
        for name, cells in (*predictions.items(), *self.others().items()):
            columns[_free(name, [*columns])] = cells
        return columns

    @contextmanager
    def _in_its_own_rows(self) -> Iterator[None]:
        """A study counts the rows that it is given from zero. Its user looks at the sheet."""
        numbers = dict(enumerate(self.table.rows))

        def renumbered(message: object) -> str:
            pattern = r"(?<=\b[Rr]ow )\d+|(?<=\bRows )\d+|(?<= and )\d+(?= differ)"
            return re.sub(pattern, lambda i: str(numbers.get(int(i[0]), i[0])), str(message))

        try:
            with warnings.catch_warnings(record=True, action="always") as caught:
                yield
        except (TypeError, ValueError) as error:
            raise ValueError(renumbered(error)) from None
        for each in caught:
            warnings.warn(renumbered(each.message), each.category, stacklevel=1)


def _titles(study: Study, output: str) -> list[str]:
    """Return the names that an output's column may have."""
    is_lone = len(study._settings.target.outputs) == 1
    names = [output, *[OUTPUT] * (is_lone and output != OUTPUT)]
    return [_free(name, study.names) for name in names]


def _error_titles(study: Study, output: str) -> list[str]:
    is_lone = len(study._settings.target.outputs) == 1
    return [_free(name, study.names) for name in (f"{output}_sem", *["sem"] * is_lone)]


def _slopes(study: Study) -> list[str]:
    return [f"dy/d{name}" for name in study.names if study._settings.gradients]


def asked(study: Study, count: int) -> Columns:
    """Return the next runs, with the id first and an empty column for each result."""
    table, id = study.ask_table(count), _free("id", study.names)
    titles = [_titles(study, output)[0] for output in study._settings.target.outputs]
    return {id: table[id]} | table | {name: [None] * count for name in titles + _slopes(study)}


def exported(study: Study) -> Columns:
    history = study.history()
    return {(id := _free("id", study.names)): history[id]} | history


def has_untold_results(study: Study, path: Path) -> bool:
    """Whether a file has a result that no id of the study's answers for. It goes by the bare cells,
    as the sheet that `tell` has just refused is the one most worth keeping."""
    titles = [k for output in study._settings.target.outputs for k in _titles(study, output)]
    id, ended = _free("id", study.names), study._now.ledger.having(FINISHED, FAILED, DISCARDED)
    told = {str(each) for run in ended for each in (run.id, run.label)}
    with suppress(OSError, ValueError):
        for grid in grids_of(sheet_content(path), titles):
            with suppress(ValueError):
                table = Table.find([grid], [titles], [*titles, id])
                for number, row in grid.rows():
                    cells = {k: row[j] for k, j in table.columns.items() if j < len(row)}
                    has_result = any(cells.get(k, "") != "" for k in titles)
                    if number > table.start and has_result and str(cells.get(id, "")) not in told:
                        return True
    return False
