"""A table of patients, and reading its columns as what a model takes them for."""

import itertools
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from rtocl._runtime.arrays import Bools, Floats
from rtocl._runtime.shell import quote
from rtocl.errors import InputError, did_you_mean, located
from rtocl.ocl.internal import Category, is_missing
from rtocl.patient.names import name_key
from rtocl.risk.cells import Cell, Shown, as_text, fault, is_percent
from rtocl.risk.coded_columns import codes_text, read_as, suspected_label
from rtocl.risk.context import ContextInput
from rtocl.risk.model import DoseInput, RiskModel
from rtocl.risk.units import factor, header_key, split_header

__all__ = ["Cell", "Table", "as_text"]

# A model whose training values end below this took shares as fractions.
_HIGHEST_FRACTION = 2.0


@dataclass(frozen=True, eq=False)
class Table:
    """Columns of numbers, text and None for a missing value.

    Attributes:
        source: What to call the table in messages.
        rows: The number by which a user finds each row in it.
        units: Those that the user has given for columns, in place of any in their headers.
        warnings: What was done in reading it.
        knows_codes: Whether the user has said which numbers stand for a missing value.
    """

    columns: Mapping[str, list[Cell]]
    source: str
    rows: list[int]
    units: Mapping[str, str] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    knows_codes: bool = False

    @classmethod
    def of(cls, frame: Any) -> "Table":
        """From a DataFrame, or a mapping from names to columns."""

        def cell(value: Any) -> Cell:
            numeric = isinstance(value, int | float | np.number | np.bool_)
            return None if is_missing(value) else float(value) if numeric else str(value).strip()

        columns = {
            str(name): [cell(value) for value in np.atleast_1d(np.asarray(frame[name], object))] for name in frame
        }
        if len(lengths := {len(column) for column in columns.values()}) != 1:
            raise InputError("The table has no columns, or columns of different lengths.")
        return cls(columns, "the table", list(range(1, lengths.pop() + 1)))

    def find(self, name: str) -> str:
        """The header that a name refers to."""
        same = [name] if name in self.columns else [own for own in self.columns if name_key(own) == name_key(name)]
        same = same or [own for own in self.columns if header_key(own) == header_key(name)]
        if len(same) != 1:
            shown = ", ".join(list(self.columns)[:30]) + (", ..." if len(self.columns) > 30 else "")
            raise InputError(
                f"{self.source} has no column '{name}'{did_you_mean(name, self.columns)}. Its columns are: {shown}."
            )
        return same[0]

    def subset(self, kept: np.ndarray) -> "Table":
        chosen = np.flatnonzero(kept).tolist()
        columns = {name: [cells[i] for i in chosen] for name, cells in self.columns.items()}
        return replace(self, columns=columns, rows=[self.rows[i] for i in chosen])

    def unit(self, name: str) -> str:
        return self.units.get(header := self.find(name)) or split_header(header)[1]

    def check_readable(self, name: str, *, takes_dates: bool) -> None:
        for row, cell in zip(self.rows, self.columns[self.find(name)], strict=True):
            if problem := fault(cell, takes_dates=takes_dates):
                raise InputError(f"{self.source}, row {row}: {name} is {problem}")

    def values(self, kind: ContextInput) -> list[Category]:
        """A column as the model takes it, in its unit."""
        self.check_readable(kind.name, takes_dates=bool(kind.categories))
        with located(self.source):
            values, cells = [], read_as(kind, self.columns[self.find(kind.name)])
        if (scale := factor(unit := self.unit(kind.name), kind.unit)) is None:
            raise InputError(
                f"{self.source}: {kind.name} is in {unit}, and is needed in {kind.unit}. Give another column."
            )
        if not (self.knows_codes or kind.categories or kind.yes_no) and (codes := suspected_codes(cells)):
            raise InputError(
                f"{self.source}, row {self.rows[cells.index(codes[0])]}: {kind.name} = {codes[0]:g} looks like a code "
                f"for a missing value. If so, give {' '.join(f'--missing={code:g}' for code in self._codes)}; if "
                "not, --missing none."
            )
        if not (self.knows_codes or kind.categories or kind.yes_no) and (code := suspected_label(cells)) is not None:
            raise InputError(
                f"{self.source}, row {self.rows[cells.index(code)]}: {kind.name} = {code:g} is labelled "
                f"'{code.label}', and lies far from the other values. If it is no measurement, give "
                f"--missing={code:g}; if it is one, --missing none."
            )
        for row, cell in zip(self.rows, cells, strict=True):
            with located(f"{self.source}, row {row}"):
                values.append(kind.parse(cell * scale if isinstance(cell, float) else cell and str(cell)))
        return values

    @property
    def _codes(self) -> list[float]:
        return list(dict.fromkeys(code for cells in self.columns.values() for code in suspected_codes(cells)))

    def doses(self, name: str, dose: DoseInput) -> Floats:
        """A dose column, once its values fit its unit."""
        values = np.array(self.values(ContextInput(name, unit=dose.unit)), dtype=float)
        known, feature = values[~np.isnan(values)] / dose.scale, dose.feature

        def remedy(unit: str) -> str:
            return f" If the column is in {unit}, give --unit {quote(f'{name}={unit}')}."

        if len(wrong := np.flatnonzero(dose.impossible(values))):
            hint = (
                remedy("cGy")
                if dose.unit == "Gy" and known.min() >= 0
                else " If that is a code, give it with --missing."
            )
            raise InputError(
                f"{self.source}, row {self.rows[wrong[0]]}: {name} = {values[wrong[0]]:g} is not a possible "
                f"{feature.metric} in {dose.unit}.{hint}"
            )
        if len(known) >= 10 and dose.unit in ("cGy", "%") and 0 < known.max() <= 1 and not self.unit(name):
            other = remedy("Gy" if dose.unit == "cGy" else "fraction")
            raise InputError(f"{self.source}: {name} is at most {np.nanmax(values):g} {dose.unit} in every row.{other}")
        return values

    def inputs(self, model: RiskModel, given: Mapping[str, Any]) -> dict[str, Any]:
        """The inputs of a model for every row. `given` fixes context for all of them."""
        known = {each.name: each for each in model.context}
        for name in [name for name in given if name not in known]:
            raise InputError(f"'{name}' is not context of {model.name}{did_you_mean(name, known)}.")
        inputs: dict[str, Any] = {
            name: [each.parse(given[name])] * len(self.rows)
            if name in given
            else self.values(self._as_fitted(each, model))
            for name, each in known.items()
        }
        return inputs | {name: self.doses(name, dose).tolist() for name, dose in model.dose.items()}

    def _shows_percent(self, kind: ContextInput) -> bool:
        """Whether the file holds 0.25 and shows 25%, for an input whose unit the model does not state."""
        return not kind.unit and any(map(is_percent, self.columns[self.find(kind.name)]))

    def _as_fitted(self, kind: ContextInput, model: RiskModel) -> ContextInput:
        """Other software reads what a file holds, so a model may have been fitted to fractions."""
        bounds = model.ranges.get(kind.name) or kind.plausible
        if bounds and bounds[1] <= _HIGHEST_FRACTION and self._shows_percent(kind):
            return replace(kind, unit="fraction")
        return kind

    def _reading_warnings(self, kind: ContextInput, model: RiskModel) -> list[str]:
        """Where a file shows other numbers than it holds, and the model does not tell which it was fitted to."""
        if self._shows_percent(kind) and not (kind.name in model.ranges or kind.plausible):
            return [
                f"{self.source}: {kind.name} is in percent, and {model.name} states no unit for it, so 25% is read as "
                f"25. If the model takes 0.25, give --unit {quote(f'{kind.name}=fraction')}."
            ]
        cells = self.columns[self.find(kind.name)]
        pairs = [
            (cell.stored, read)
            for cell, read in zip(cells, read_as(kind, cells), strict=True)
            if isinstance(cell, Shown) and cell.label and isinstance(read, float) and read != cell.stored
        ]
        low, high = model.ranges.get(kind.name, (-np.inf, np.inf))
        if pairs and all(low <= code <= high for code, _ in pairs):
            return [
                f"{self.source}: {kind.name} is read by its labels ({codes_text(cells)}). If {model.name} was fitted "
                "to the codes, remove the labels."
            ]
        return []

    def complete_inputs(self, model: RiskModel, given: Mapping[str, Any]) -> tuple[dict[str, Any], Bools, list[str]]:
        """The inputs of the rows that have all that the model needs; which rows those are; and warnings."""
        inputs, kept, warnings = self.inputs(model, given), np.ones(len(self.rows), dtype=bool), []
        for each in model.context:
            warnings += [] if each.name in given else self._reading_warnings(each, model)
        for name, values in inputs.items():
            gaps = np.array(list(map(is_missing, values)))
            if gaps.any() and (name in model.dose or not _takes_missing(model, name)):
                kept &= ~gaps
                first = f"{self.source}, row {self.rows[int(gaps.argmax())]}"
                if not kept.any():
                    raise InputError(f"{first}: {name} is missing, and no row is complete. Fill it in.")
                warnings.append(f"{first}: {name} is missing. The {gaps.sum()} row(s) without it get no risk.")
        return {name: list(itertools.compress(values, kept)) for name, values in inputs.items()}, kept, warnings


def suspected_codes(cells: Sequence[Cell]) -> list[float]:
    """Numbers such as 999 and -99, where they lie far from all the others."""
    numbers = {cell for cell in cells if isinstance(cell, float)}
    codes = {number for number in numbers if re.fullmatch(r"-?(9{2,}|8{3,}|7{3,}|9{2,}[78])|-[19]", f"{number:g}")}
    if len(others := numbers - codes) < 4:  # too few to have a spread
        return sorted(code for code in codes if others and abs(code) > max(98, 8 * max(map(abs, others))))
    low, high = min(others), max(others)
    return sorted(code for code in codes if (code < 0 < low) or not 2 * low - high <= code <= 2 * high - low)


def _takes_missing(model: RiskModel, name: str) -> bool:
    try:
        model.predictor.prune({name: None})
    except InputError:
        return False
    return True
