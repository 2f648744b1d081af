"""Explaining a risk."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from rtocl._runtime import deadline
from rtocl._runtime.arguments import AnyPath
from rtocl.analysis import explanation
from rtocl.analysis.explanation import Explanation
from rtocl.analysis.prediction import predict_one
from rtocl.errors import InputError
from rtocl.io.model_file import as_model
from rtocl.io.table_file import as_cohort
from rtocl.ocl.internal import plain
from rtocl.planning.plan import Plan
from rtocl.risk.context import ContextInput
from rtocl.risk.model import RiskModel


def explain(
    subject: Any,
    model: RiskModel | AnyPath,
    max_risk: float,
    *,
    context: Mapping[str, Any] | None = None,
    row: int | None = None,
    allow: Collection[str] | Mapping[str, Any] = (),
    radius: float = 0.0,
    count: int = 3,
    time_limit_s: float | None = None,
) -> Explanation:
    """The smallest changes that bring a patient's risk within a limit and, for a plan, whether planning reaches them.

    Args:
        subject: A `Plan`, or a table as for `predict_risk`.
        model: A risk model, from `load_model`, `train` or `RiskModel.from_sklearn`.
        max_risk: The highest risk allowed, as a probability from 0 to 1.
        context: Facts about the patient by name, in the units that the model states.
        row: Which row of the table, from 1 for the first below the header.
        allow: The facts that may change besides the doses; or for each, its range (low, high) or None.
        radius: Each option is then a range of doses, this far either way: in Gy, % or cc.
        count: The most options.
        time_limit_s: Ends the search after so many seconds, with the options found by then.

    Returns:
        The `Explanation`, with its options from the smallest change on.

    Raises:
        InputError: If an input is missing, or a fact in `allow` is not the model's.

    Example:
        >>> plan = rtocl.load_plan("plans/lung")
        >>> model = rtocl.load_model("rp-quantec-2010")
        >>> list(rtocl.explain(plan, model, 0.055).options[0].changes)
        ['mld']
    """
    model = as_model(model)
    if model.benefit:
        raise InputError(f"{model.name} predicts a good outcome, and only a risk can be explained. Give a risk model.")
    plan = subject if isinstance(subject, Plan) else None
    if plan:
        if row is not None:
            raise InputError("A row is of a table. Leave it out for a plan.")
        prediction = predict_one(plan, model, context or {}, is_verdict=True)
        inputs, warnings = prediction.inputs, prediction.warnings
    else:
        table = as_cohort(subject, model.predictor.used)
        rows = len(table.rows)
        if not 1 <= (row := 1 if row is None and rows == 1 else row or 0) <= rows:
            raise InputError(f"The table has {rows} rows. Choose one with --row, from 1.")
        for name, dose in model.dose.items():
            table.doses(name, dose)  # a slip of unit shows only in the whole column
        columns = table.subset(np.arange(rows) == row - 1).complete_inputs(model, context or {})[0]
        inputs = {name: plain(values[0]) for name, values in columns.items()}
        warnings = model.warnings_for(inputs)
    given = allow if isinstance(allow, Mapping) else dict.fromkeys([allow] if isinstance(allow, str) else allow)
    ranges = {name: None if ends is None else _interval(name, ends) for name, ends in given.items()}
    with deadline.within(time_limit_s):
        return explanation.explain(model, max_risk, inputs, ranges, radius, count, plan, warnings)


def _interval(name: str, given: Any) -> tuple[float, float]:
    if not isinstance(ends := ContextInput(name).parse_uncertain(given), tuple):
        raise InputError(f"{name} = {given} is not a range. Write --allow {name}, or --allow {name}=LOW..HIGH.")
    return ends
