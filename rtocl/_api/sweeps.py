"""Sensitivity sweeps."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from rtocl import _progress
from rtocl._api.common import AnyPath, promote
from rtocl._api.models import RiskModel
from rtocl._api.plans import Plan
from rtocl.adaptation import sweep as sweeping
from rtocl.adaptation.requests import RiskLimit
from rtocl.errors import InputError
from rtocl.io import commands, sweep_folder
from rtocl.io.staging import staged_folder


class Sweep(sweeping.Sweep):
    """The result of `sweep`. Each of its `points` has `max_risk`, `status`, `risk`, `price` and a `plan` or None."""

    def rows(self) -> list[dict[str, Any]]:
        """The content of sweep.csv."""
        return sweep_folder.sweep_rows(self)

    def summary(self) -> dict[str, Any]:
        """The content of sweep.json."""
        return sweep_folder.summarise_sweep(self)

    def save(self, folder: AnyPath, *, force: bool = False) -> None:
        """Write sweep.csv, sweep.png, sweep.json and report.html, all or none."""
        from rtocl.report.page import write_sweep_report
        from rtocl.report.sweeps import draw_sweep

        with staged_folder(Path(folder), sweep_folder.CONTENTS, force=force) as staged:
            _progress.report("Writing the sweep")
            sweep_folder.write_sweep(self, staged)
            draw_sweep(self, staged / "sweep.png")
            write_sweep_report(self, staged / "report.html")


def sweep(
    plan: Plan,
    model: RiskModel,
    max_risk: float | Sequence[float],
    *,
    vary: Mapping[str, Sequence[Any] | None] | None = None,
    context: Mapping[str, Any] | None = None,
    alpha: float | None = None,
    trust_region: bool = False,
) -> Sweep:
    """Adapt a plan under each of several limits or, under one limit, for other values of the patient's context.

    Args:
        vary: The values to try for each fact, one fact at a time; None for its training range or its categories. By
            default, the three facts that move the risk most.
        alpha: As for `RiskLimit`, as is `trust_region`.
    """
    limits = np.atleast_1d(np.asarray(max_risk, dtype=float)).tolist()
    several = np.ndim(max_risk) > 0
    if not limits or (several and vary):
        raise InputError("Sweep either several limits, or the context under one limit.")
    limit = RiskLimit(model, limits[0], alpha=alpha, trust_region=trust_region)
    lists = {name: None if values is None else list(values) for name, values in vary.items()} if vary else None
    swept = limits if several else None
    result = sweeping.sweep(plan, limit, swept, lists, context or {})
    facts = commands.used_facts(context or {}, [model, *(each.model for each in plan.risks)])

    def repeatable(point: sweeping.Point) -> sweeping.Point:
        own = facts | ({point.feature: point.value} if point.feature else {})
        steps = commands.adapt_commands(plan.commands, [replace(limit, max_risk=point.max_risk)], own, ())
        return replace(point, plan=point.plan and replace(point.plan, commands=steps))

    whole = commands.sweep_commands(plan.commands, limit, swept, lists or {}, facts)
    return promote(Sweep, replace(result, points=tuple(map(repeatable, result.points)), commands=whole))
