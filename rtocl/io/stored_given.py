"""Dose that is already given, as a plan folder keeps it."""

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import numpy as np

from rtocl.evaluation.given import Delivered, Earlier, EarlierCourse
from rtocl.evaluation.phases import CourseDose, Phase
from rtocl.io.engines import frozen
from rtocl.patient.grid import Grid
from rtocl.planning.case import Case

_ARRAYS = ("values", "fraction_gy", "continued")


def stored_given(case: Case) -> dict[str, Any]:
    stored: dict[str, Any] = {"delivered": case.delivered.fractions} if case.delivered else {}
    if earlier := case.earlier:
        courses = [
            {"grid": asdict(each.dose.grid), "phases": each.dose.phases, "transform": each.transform.tolist()}
            | {"fractions": each.fractions, "is_assumed": each.is_assumed}
            for each in earlier.courses
        ]
        stored["earlier"] = {"courses": courses, "organs": sorted(earlier.organs), "warnings": earlier.warnings}
    return stored


def given_arrays(case: Case) -> dict[str, np.ndarray]:
    doses = {"delivered": case.delivered.dose} if case.delivered else {}
    doses |= {f"earlier{k}": each.dose for k, each in enumerate(case.earlier.courses if case.earlier else ())}
    arrays = {f"{prefix}_{name}": getattr(dose, name) for prefix, dose in doses.items() for name in _ARRAYS}
    return {name: values for name, values in arrays.items() if values is not None}


def restored_given(
    stored: Mapping[str, Any], arrays: Mapping[str, np.ndarray], grid: Grid
) -> tuple[Delivered | None, Earlier | None]:
    def dose(prefix: str, own: Grid, phases: Any = ()) -> CourseDose:
        fraction_gy, continued = (arrays.get(f"{prefix}_{name}") for name in _ARRAYS[1:])
        return CourseDose(
            own, arrays[f"{prefix}_values"], tuple(Phase(*p) for p in phases), fraction_gy, continued=continued
        )

    delivered = Delivered(stored["delivered"], dose("delivered", grid)) if "delivered" in stored else None
    if not (earlier := frozen(stored.get("earlier"))):
        return delivered, None
    courses = tuple(
        EarlierCourse(
            dose(f"earlier{k}", Grid(**each["grid"]), each["phases"]),
            each["fractions"],
            each["is_assumed"],
            np.array(each["transform"]),
        )
        for k, each in enumerate(earlier["courses"])
    )
    return delivered, Earlier(courses, frozenset(earlier["organs"]), earlier["warnings"])
