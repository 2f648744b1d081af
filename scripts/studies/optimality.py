"""The method of multipliers beside Clarabel, on the rows with which it has ended.

Usage: python scripts/studies/optimality.py FOLDER [NAME ...]

A goal's final row is its tangent. So Clarabel's optimum shows what any plan could gain to first order, and the two
agree only where the multipliers are right. Clarabel has a variable for each term, so the grids are coarse.
"""

import sys
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
from commands import row

import rtocl
from rtocl.optimisation.constraints import rows_of
from rtocl.optimisation.penalties import UNOPPOSED_PENALTY
from rtocl.optimisation.reference import CvxpySolver
from rtocl.planning.solving import solve_case

COARSE = {"grid_mm": 10, "beamlet_mm": 14, "spot_spacing_mm": 16, "layer_spacing_mm": 16}
# The patient, the protocol, the modality, and whether the baseline is the clinical dose.
CASES = {
    "prostate-photon": ("prostate", "prostate", "photon", False),
    "prostate-proton": ("prostate", "prostate", "proton", False),
    "head-photon": ("headneck_200", "head-neck", "photon", False),
    "head-proton": ("headneck_200", "head-neck", "proton", False),
    "lung-clinical": ("lung1_002", "nsclc", "photon", True),
    "head-clinical": ("headneck_200", "head-neck", "photon", True),
}
# One-sided terms that are further than this from acting are left out for Clarabel, which can only lower its optimum.
NEAR_GY = 4.0


def study(folder: Path, name: str) -> None:
    patient, protocol_name, modality, is_clinical = CASES[name]
    protocol = rtocl.load_protocol(protocol_name)
    protocol = replace(protocol, beams=replace(protocol.beams, **COARSE))
    subject = (rtocl.load_treatment if is_clinical else rtocl.load_patient)(folder / patient)
    plan = rtocl.plan(subject, protocol, modality=modality, **({"tolerance_gy": 1.0} if is_clinical else {}))
    problem, started = plan.workspace.problem(), time.perf_counter()
    solution = solve_case(plan.workspace, "native", plan.clinical).solution
    native_s, core, constraints = time.perf_counter() - started, problem.core, [*solution.goals, *solution.soft_goals]
    terms = core.objective.one_sided
    near = replace(core, objective=replace(core.objective, one_sided=terms[terms.excess(solution.dose) > -NEAR_GY]))
    rows = rows_of(constraints, len(solution.weights))
    started = time.perf_counter()
    rows = replace(rows, penalties=np.full(len(rows.bounds), UNOPPOSED_PENALTY))
    best = near.value(CvxpySolver(near, "clarabel").solve(rows, None)[0])
    row(
        name,
        f"{len(solution.weights)} beamlets, {len(rows.bounds)} rows",
        f"native {solution.objective:.4f} in {native_s:.1f} s",
        f"Clarabel {best:.4f} in {time.perf_counter() - started:.0f} s",
        f"{solution.objective / best - 1:+.2%}",
    )


if __name__ == "__main__":
    for each in sys.argv[2:] or CASES:
        study(Path(sys.argv[1]), each)
