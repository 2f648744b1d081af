"""From a table to a training set: which columns count, what kind each is, and what is suspect."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from rtocl._runtime.arrays import Ints
from rtocl.errors import InputError
from rtocl.risk.cells import Unreadable, fault
from rtocl.risk.coded_columns import words_of
from rtocl.risk.cohort_table import IDENTIFIER_NAMES, repeats, words
from rtocl.risk.context import ContextInput
from rtocl.risk.model import DoseInput
from rtocl.risk.outcomes import FollowUp, Outcome
from rtocl.risk.simulation import SIMULATED, SOURCE_COLUMN, TRUE_RISK_COLUMN
from rtocl.risk.table import Table
from rtocl.risk.units import split_header
from rtocl.risk.validation import auc
from rtocl.risk.value_labels import means_missing

_FEWEST_EVENTS = 10
_EVENTS_PER_INPUT = 10
_MOST_CATEGORIES = 20
_IDENTIFIER_WORDS = {"id", "mrn", "uid", "name", "surname", "nr", "index", "unnamed", "dob", "birthdate", "date"}
_TIME_WORDS = {"months", "month", "weeks", "days", "time", "fu", "follow", "followup", "survival", "os", "pfs", "tte"}
_DOSE_WORD = r"[dv]s?\d+(gy|cc)?|d?mean|d?max|d?min|mld|mhd|g?eud"


@dataclass(frozen=True, eq=False)
class TrainingSet:
    """Clean inputs and their outcome. The keys of `dose` and the names in `context` are the columns of `inputs`."""

    inputs: pd.DataFrame
    events: Ints
    outcome: str
    dose: Mapping[str, DoseInput]
    context: tuple[ContextInput, ...]
    simulated: bool
    warnings: tuple[str, ...]
    follow_up: FollowUp | None
    grade: int | None


def make_training_set(
    table: Table, asked: Outcome, dose: Mapping[str, str], features: Sequence[str] | None
) -> TrainingSet:
    if not dose:
        raise InputError("A risk model needs a dose feature. Bind a column, like --dose mld=Lungs-GTV:Dmean.")
    outcome, *time = asked.columns(table)
    bound = {table.find(name): DoseInput.parse(text) for name, text in dose.items()}
    chosen = list(dict.fromkeys(map(table.find, features or ())))
    if twice := [name for name, count in Counter([outcome, *time, *bound, *chosen]).items() if count > 1]:
        raise InputError(f"The column '{twice[0]}' has two roles. It is the outcome, a dose or a feature.")
    simulated = SIMULATED in table.columns.get(SOURCE_COLUMN, ())

    complete = asked.known(table) & ~np.isnan([table.doses(name, each) for name, each in bound.items()]).any(axis=0)
    warnings = [f"{np.sum(~complete)} rows lack the outcome or a dose, and are left out."] if not complete.all() else []
    table = table.subset(np.asarray(complete))
    events, follow_up = asked.read(table)
    known = np.ones(len(events), dtype=bool) if follow_up is None else follow_up.weights > 0
    if (rarer := min(int(events.sum()), int(np.sum(1 - events[known])))) < _FEWEST_EVENTS:
        raise InputError(
            f"{table.source}: {events.sum()} of {len(events)} patients have {outcome}. Validating a model takes at "
            f"least {_FEWEST_EVENTS} with it and {_FEWEST_EVENTS} without."
        )
    others = [name for name in table.columns if name not in (outcome, *time, *bound)]
    identifiers = [name for name in others if name not in chosen and _is_identifier(name, table)]
    warnings += [*table.warnings, *repeats(table)]
    if features is None:
        times = [name for name in others if name not in identifiers and _is_follow_up(name)]
        if times:
            warnings.append(
                f"Left out as follow-up, which is not known before treatment: {_some(times)}. For a censored outcome, "
                "give --time and --horizon."
            )
        skipped = {*identifiers, *times, *((SOURCE_COLUMN, TRUE_RISK_COLUMN) if simulated else ())}
        for name in [name for name in others if name not in skipped and _has_no_value(name, table)]:
            skipped.add(name)
            warnings.append(f"{name} is left out, as it is {fault(next(filter(None, table.columns[name])))}")
        chosen = [name for name in others if name not in skipped]
        if identifiers:
            warnings.append(f"Left out as identifiers, dates or free text: {_some(identifiers)}.")
    for name in chosen:
        table.check_readable(name, takes_dates=not any(isinstance(cell, float) for cell in table.columns[name]))
    if constant := [name for name in (*bound, *chosen) if len(set(table.columns[name]) - {None}) < 2]:
        if constant[0] in bound:
            raise InputError(
                f"{table.source}: {constant[0]} is the same for every patient, so nothing can be learnt of it."
            )
        warnings.append(f"Left out as the same for every patient: {_some(constant)}.")
    context = tuple(_kind(name, table) for name in chosen if name not in constant)

    inputs = pd.DataFrame(
        {name: table.doses(name, each) for name, each in bound.items()} | {c.name: _series(c, table) for c in context}
    )
    if gaps := [name for name in inputs if inputs[name].isna().any()]:
        warnings.append(f"Missing values are filled with the median or the commonest category in: {_some(gaps)}.")
    warnings += _suspects(inputs.drop(columns=list(bound)), events, outcome)
    if rarer < _EVENTS_PER_INPUT * (degrees := len(bound) + sum(max(len(c.categories) - 1, 1) for c in context)):
        warnings.append(
            f"Too few events: {rarer} for {degrees} inputs, where {_EVENTS_PER_INPUT} an input is the usual least. "
            "The model may be overfitted. Choose fewer with --feature."
        )
    return TrainingSet(
        inputs, events, str(asked), bound, context, simulated, tuple(warnings), follow_up, asked.grade(table)
    )


def _is_follow_up(name: str) -> bool:
    own = set(words(split_header(name)[0]))
    return bool(own & _TIME_WORDS) and not own & {"age", "treatment", "rt", "smoking", "quit"}


def _has_no_value(name: str, table: Table) -> bool:
    cells = [cell for cell in table.columns[name] if cell is not None]
    return bool(cells) and all(isinstance(cell, Unreadable) for cell in cells)


def _mostly_numbers(name: str, table: Table) -> bool:
    cells = [cell for cell in table.columns[name] if cell is not None]
    return sum(isinstance(cell, float) for cell in cells) > len(cells) / 2


def _is_identifier(name: str, table: Table) -> bool:
    cells = [cell for cell in table.columns[name] if cell is not None]
    if _IDENTIFIER_WORDS & set(words(name)) or re.fullmatch(IDENTIFIER_NAMES, "".join(words(name))):
        return len(set(cells)) > min(_MOST_CATEGORIES, len(cells) / 2)
    if _mostly_numbers(name, table):
        return cells[0] in (0, 1) and cells == [float(cells[0]) + i for i in range(len(cells))]
    return len(set(cells)) > min(_MOST_CATEGORIES, len(cells) / 2)


def _kind(name: str, table: Table) -> ContextInput:
    cells = [cell for cell in table.columns[name] if cell is not None]
    texts = {cell for cell in cells if isinstance(cell, str)}
    if all(isinstance(cell, float) for cell in cells) and not set(cells) <= {0.0, 1.0}:
        return ContextInput(name, unit=table.unit(name))
    answer = ContextInput(name, yes_no=True)
    try:
        table.values(answer)
        # Labels such as "none" and "concurrent" stay categories, so that they can be given again as words.
        for text in texts:
            answer.parse(None if means_missing(word := words_of(text) or text) else word)
    except InputError:
        pass
    else:
        return answer
    # Stages like 1, 2, 3a are categories. Among many different numbers, text is a slip, and parsing will report it.
    if _mostly_numbers(name, table) and len(set(cells) - texts) > 6:
        return ContextInput(name, unit=table.unit(name))
    spellings = Counter(str(cell) if isinstance(cell, str) else f"{cell:g}" for cell in cells)
    commonest = {spelling.casefold(): spelling for spelling, _ in reversed(spellings.most_common())}
    if len(commonest) > _MOST_CATEGORIES:
        raise InputError(f"{table.source}: {name} has {len(commonest)} different texts. Group them, or leave it out.")
    return ContextInput(name, categories=tuple(sorted(commonest.values())))


def _series(kind: ContextInput, table: Table) -> pd.Series:
    values = [np.nan if value is None else value for value in table.values(kind)]
    return pd.Series(values, dtype=object if kind.categories else float)


def _suspects(context: pd.DataFrame, events: Ints, outcome: str) -> list[str]:
    """Context that may not be known before treatment, or that a new plan would change."""
    leaks = []
    for name in context:
        column = context[name]
        telling = column.dtype == float and abs(auc(column.fillna(column.median()).to_numpy(), events) - 0.5) > 0.4
        if telling or set(words(name)) & {*words(outcome), "event", "followup", "death"}:
            leaks.append(name)
    doses = [name for name in context if any(re.fullmatch(_DOSE_WORD, word) for word in words(name))]
    return [
        f"{what}: {_some(names)}. {remedy}"
        for names, what, remedy in (
            (leaks, "These may give away the outcome", "Use only what is known before treatment (--feature)."),
            (doses, "These look like dose metrics", "As context they stay fixed when a plan changes; see --dose."),
        )
        if names
    ]


def _some(names: Sequence[str]) -> str:
    return ", ".join(names[:8]) + (f" and {len(names) - 8} more" if names[8:] else "")
