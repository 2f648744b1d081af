"""Whether one question has one answer, on real patients and a 10 mm grid.

Usage: python scripts/studies/consistency.py FOLDER [NAME ...]

One plan answers several limits in turn, and a fresh one answers the last again. A looser limit should never have
a higher objective, and the plan without a limit should have the lowest.
"""

import sys
import time
from pathlib import Path

import numpy as np
from commands import row

import rtocl

# The patient, the protocol or else the clinical dose, the model and its context.
CASES = {
    "prostate": ("prostate", "", "rectum-lkb-quantec-2010", {}),
    "head": ("headneck_200", "head-neck", "xerostomia-beetz-2012", {"baseline_xerostomia": "no"}),
    "lung": ("lung1_002", "nsclc", "rp-quantec-2010", {}),
}
# From the lowest risk to that of the plan without a limit.
SHARES = (0.02, 0.5, 0.9, 0.99)


def study(folder: Path, name: str) -> None:
    patient, protocol, model_name, context = CASES[name]
    model = rtocl.load_model(model_name)
    subject = (rtocl.load_patient if protocol else rtocl.load_treatment)(folder / patient)
    options = {"protocol": protocol, "modality": "photon"} if protocol else {}

    def ask(plan: rtocl.Plan, limit: float | str) -> tuple[rtocl.Plan, str]:
        started = time.perf_counter()
        adapted = rtocl.adapt(plan, rtocl.RiskLimit(model, limit), context=context)
        seconds = time.perf_counter() - started
        return adapted, f"risk {adapted.risks[0].risk:.5f} at {adapted.objective:.4f}, {seconds:.0f} s"

    used = rtocl.plan(subject, grid_mm=10, **options)
    lowest, text = ask(used, "lowest")
    result = lowest.risks[0]
    free = used.workspace.problem().core.value(lowest.original.replan)
    row(name, f"without a limit: risk {result.replanned or result.baseline:.5f} at {free:.4f}")
    row(name, f"lowest, {result.max_risk}: {text}")
    ends = result.max_risk, min(result.replanned or result.baseline, result.baseline)
    for limit in np.interp(SHARES, [0, 1], ends).round(5).tolist():
        row(name, f"limit {limit}: {ask(used, limit)[1]}")
    row(name, f"limit {limit}, asked first: {ask(rtocl.plan(subject, grid_mm=10, **options), limit)[1]}")


if __name__ == "__main__":
    for each in sys.argv[2:] or CASES:
        study(Path(sys.argv[1]), each)
