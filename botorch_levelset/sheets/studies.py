"""What a study asks of a sheet, and what it puts in one."""

import math
import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Self

from botorch_levelset.sheets import numbers
from botorch_levelset.sheets.grids import Grid
from botorch_levelset.sheets.names import resembles
from botorch_levelset.sheets.table import Table, alike
from botorch_levelset.space import Categorical, Space, tables
from botorch_levelset.space.derived import columns_for, ingredients
from botorch_levelset.storage.failure_values import has_result
from botorch_levelset.storage.run import FAILED, FINISHED
from botorch_levelset.study import Study
from botorch_levelset.targets import OUTPUT
from botorch_levelset.telling import words
from botorch_levelset.utils.text import key_of
from botorch_levelset.views.spaces import check_are_chosen

Columns = dict[str, list[Any]]


def _free(name: str, taken: Sequence[str]) -> str:
    """Return the name that a study's tables give a column of their own."""
    return _free(f"{name}_", taken) if name in taken else name


@dataclass(frozen=True)
class Reader:
    """Reads one sheet for a study."""

    study: Study
    table: Table
    space: Space  # of runs, or for predictions of designs

    @classmethod
    def of(cls, study: Study, grids: list[Grid], decimal: str | None, has_results: bool) -> Self:
        settings = study.answer.settings
        space = settings.space if has_results else settings.designs
        outputs = _outputs(study)
        labels = {name: each.labels for name, each in space.inputs.items()}
        needed = [[name] for j, name in enumerate(space.names) if j not in space.fixed]
        results = list[str]()
        own = list[str]()
        if has_results:
            results = [name for output in outputs for name in _titles(study, output)]
            needed += [results.copy(), *([name] for name in _slopes(study))]
            results += [name for output in outputs for name in _error_titles(study, output)]
            results += _slopes(study)
            own = [_free(name, space.names) for name in ("id", "status")]
        table = Table.find(grids, needed, [*labels, *results, *own])
        table.decimal = decimal
        table.fill(labels, results)
        reader = cls(study, table, space)
        for name in (*space.names, *(_free(each, space.names) for each in outputs * has_results)):
            near = [title for title in reader.others() if resembles(title, name)]
            if near and name not in table.columns:
                raise ValueError(f"It has no column {name!r}, but has {near[0]!r}. Rename that.")
        return reader

    def inputs(self) -> Columns:
        table = self.table
        columns = {}
        like = self.study.bounds.double()
        for name, parameter in self.space.inputs.items():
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

    def others(self) -> Columns:
        """Return the named columns that the study has no use for."""
        table = self.table
        others = dict[str, list[Any]]()
        for k in table.unused:
            others[_free(str(table.header[k]), [*others])] = [row[k] for row in table.rows.values()]
        return others

    def _column(self, titles: Sequence[str], are_labels: bool | None = False) -> list[Any] | None:
        """Return the first of these columns that the sheet has. No other may contradict it."""
        found = {k: self.table.results(k, are_labels) for k in titles if k in self.table.columns}
        first = next(iter(found.values()), None)
        if any(
            cells.count("") < len(cells) and repr(cells) != repr(first) for cells in found.values()
        ):
            raise ValueError(f"The columns {[*found]} would be the same thing. Rename one.")
        return first

    def results(self) -> Columns:
        """Return each output's column, as far as the rows' statuses let it count."""
        study = self.study
        table = self.table
        results = {}
        known = dict(zip(study.answer.settings.target.outputs, study.Y.T.tolist(), strict=True))
        for name in _outputs(study):
            titles = _titles(study, name)
            thresholds = study.answer.settings.target.thresholds_of(name)
            are_labels = words.are_labels(thresholds, known.get(name, []))
            if (cells := self._column(titles, are_labels)) is None:
                formulas = [each for each in known if name in ingredients([each])]
                if name in columns_for(known) and not {*formulas} & {*table.columns}:
                    table.notes.append(f"It has no column {name!r}. A later sheet can add that.")
                continue
            results[name] = cells
            others = (k for k, cells in self.others().items() if any(map(numbers.readings, cells)))
            if titles[0] not in table.columns and (rivals := {*others} - {"seed"}):
                raise ValueError(
                    f"It has no column {name!r}, and that may be {titles[1]!r} or {min(rivals)!r}. "
                    f"Rename the one that is meant to {name!r}."
                )
        self._apply_statuses(results)
        return results

    def _apply_statuses(self, results: Columns) -> None:
        """Blank or fail the results as their status says. A crashed run often leaves a 0."""
        table = self.table
        title = _free("status", self.study.names)
        failure_values = self.study.answer.settings.failure_values
        is_ours = "seed" in table.header
        others = zip(table.unused, self.others().values(), strict=True)
        crashes = {k: words.crashes_in(table.header[k], cells) for k, cells in others}
        for i, (number, row) in enumerate(table.rows.items()):
            is_filled = has_result((cells[i] for cells in results.values()), failure_values)
            word = key_of(str(row[table.columns[title]])) if title in table.columns else ""
            try:
                status = words.status_of(word, is_filled, is_ours)
            except ValueError as error:
                table.refuse(title, number, str(error))
            for cells in results.values() if status != FINISHED else ():
                cells[i] = math.nan if status == FAILED else ""
            for k in crashes if is_filled and not (is_ours and word) else ():
                if crashes[k][i]:
                    table.refuse(k, number, words.CRASH_RULE)

    def tell(self) -> tuple[int, bool]:
        """Tell the study every row or none.

        Returns:
            How many rows have no result yet, and whether the study now holds all of the file.
        """
        study = self.study
        table = self.table
        results = self.results()
        errors = {name: self._column(_error_titles(study, name)) for name in results}
        sem = {name: cells for name, cells in errors.items() if cells is not None}
        slopes = {title: self._column([title]) or [] for title in _slopes(study)}
        grad = [
            [math.nan if g == "" else g for g in row] for row in zip(*slopes.values(), strict=True)
        ]
        id = _free("id", study.names)
        X = self.inputs() | ({id: table.ids(id)} if id in table.columns else {})
        with self._in_its_own_rows():
            seeds = {k: cells for k, cells in self.others().items() if k == "seed"}
            study.tell(X | seeds, results, grad if slopes else None, sem=sem or None)
        blanks = sum(row.count("") == len(row) for row in zip(*results.values(), strict=True))
        told = X | slopes | {_titles(study, name)[0]: cells for name, cells in results.items()}
        told |= {_error_titles(study, name)[-1]: cells for name, cells in sem.items()}
        return blanks, table.is_whole_file and self._is_in_history(self.others() | told)

    def _is_in_history(self, columns: Columns) -> bool:
        """Whether each row has a run that agrees with all its cells."""
        history = self.study.history()
        id = _free("id", self.study.names)
        inputs = [name for name in self.study.names if name in columns]
        runs: dict[Any, list[dict[str, Any]]] = {}
        for run in _rows(history):
            for key in (str(run[id]), tuple(run[name] for name in inputs)):
                runs.setdefault(key, []).append(run)

        def agrees(cell: Any, value: Any) -> bool:
            if isinstance(cell, float) and value is not None:  # A spreadsheet drops some digits.
                return isinstance(value, int | float) and math.isclose(cell, value, rel_tol=1e-6)
            return cell == "" or cell != cell or bool(alike(cell, [value]))

        for row in _rows(columns):
            own = runs.get(str(row.pop(id, None)), []) + runs.get(tuple(map(row.get, inputs)), [])
            if not any(all(agrees(row[k], run.get(k)) for k in row) for run in own):
                return False
        return True

    def predict(self, confidence: float, output: str | None) -> Columns:
        study = self.study
        columns = self.inputs()
        check_are_chosen(self.others(), study.answer.settings.environment or ())
        with self._in_its_own_rows():
            X = tables.points(self.space, columns)
            if len(rows := (~self.space.may_run(X)).nonzero()):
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


def _outputs(study: Study) -> list[str]:
    """Return the outputs that a sheet may have: a formula's ingredients, or its own value."""
    names = study.answer.settings.target.outputs
    return [*dict.fromkeys([*columns_for(names), *names])]


def _titles(study: Study, output: str) -> list[str]:
    """Return the names that an output's column may have."""
    is_lone = len(_outputs(study)) == 1
    names = [output, *[OUTPUT] * (is_lone and output != OUTPUT)]
    return [_free(name, study.names) for name in names]


def _error_titles(study: Study, output: str) -> list[str]:
    is_lone = len(_outputs(study)) == 1
    return [_free(name, study.names) for name in (f"{output}_sem", *["sem"] * is_lone)]


def _slopes(study: Study) -> list[str]:
    return [f"dy/d{name}" for name in study.names if study.answer.settings.gradients]


def asked(study: Study, count: int) -> Columns:
    """Return the next runs, with the id first and an empty column for each result."""
    table = study.ask_table(count)
    id = _free("id", study.names)
    outputs = columns_for(study.answer.settings.target.outputs)
    titles = [_titles(study, output)[0] for output in outputs]
    return {id: table[id]} | table | {name: [None] * count for name in titles + _slopes(study)}


def exported(study: Study) -> Columns:
    history = study.history()
    return {(id := _free("id", study.names)): history[id]} | history


def _rows(columns: Columns) -> Iterator[dict[str, Any]]:
    return (dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True))
