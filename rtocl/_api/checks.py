"""Verifying a plan, and comparing plans."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from rtocl._api.common import AnyPath, as_list, optional_path, promote
from rtocl._api.models import RiskModel
from rtocl._api.plans import Plan
from rtocl.adaptation import comparison, verification
from rtocl.dose.calibration import within_body
from rtocl.dose.proton.engine import ProtonEngine, ProtonPencilBeam
from rtocl.io import result_folders
from rtocl.io.mcsquare import installation
from rtocl.io.mcsquare.engine import MonteCarlo, check_primaries
from rtocl.io.staging import staged_folder
from rtocl.io.text import write_json


class Verification(verification.Verification):
    """The result of `verify`: `robustness`, and `monte_carlo` or None. Each has `goals` and `risks`."""

    def summary(self) -> dict[str, Any]:
        """The content of verification.json."""
        return result_folders.summarise_verification(self)

    def save(self, folder: AnyPath, *, force: bool = False) -> None:
        """Write verification.json and the figures, all or none."""
        from rtocl.report.checks import draw_verification

        with staged_folder(Path(folder), result_folders.VERIFICATION_CONTENTS, force=force) as staged:
            write_json(staged / "verification.json", self.summary())
            draw_verification(self, staged)


class Comparison(comparison.Comparison):
    """The result of `compare`: `metrics`, `risks`, and their `differences` from the first plan."""

    def summary(self) -> dict[str, Any]:
        """The content of comparison.json."""
        return result_folders.summarise_comparison(self)

    def save(self, folder: AnyPath, *, force: bool = False) -> None:
        """Write comparison.json, comparison.csv and comparison.png, all or none."""
        from rtocl.report.checks import draw_comparison

        with staged_folder(Path(folder), result_folders.COMPARISON_CONTENTS, force=force) as staged:
            result_folders.write_comparison(self, staged)
            draw_comparison(self, staged / "comparison.png")


def verify(
    plan: Plan,
    *,
    monte_carlo: bool = True,
    primaries: int = 5_000_000,
    setup_mm: float | None = None,
    range_percent: float | None = None,
) -> Verification:
    """Check a plan's goals and risks under set-up and range errors and, for protons, by Monte Carlo.

    Without OpenTPS the second part is left out, with a warning in the result.

    Args:
        primaries: The protons to simulate in all.
        setup_mm: In place of the protocol's, as is `range_percent`.
    """
    check_primaries(primaries, 10_000)
    matrix, doubts, recomputed = plan.case.matrix, list(plan.warnings), None
    given = {"setup_mm": setup_mm, "range_percent": range_percent}
    uncertainty = replace(plan.case.protocol.uncertainty, **{k: v for k, v in given.items() if v is not None})
    engine = matrix.engine
    uncertainty.scenarios(engine.modality)  # its errors should not wait for the simulation
    if not isinstance(engine, ProtonEngine):
        doubts += ["MCsquare simulates protons only, so the photon dose is not recomputed."] * monte_carlo
    elif monte_carlo:
        simulation = MonteCarlo(machine=engine.machine, calibration=engine.calibration)
        try:
            doses = simulation.dose(within_body(plan.case.patient), matrix.fields, plan.weights, matrix.grid, primaries)
        except installation.NotInstalledError as error:
            doubts.append(f"The dose is not recomputed. {error}")
        else:
            recomputed = verification.Recomputation.of(plan, *doses, primaries)
            doubts.append(
                f"Noise of {recomputed.noise_gy:.2f} Gy a voxel raises the Monte Carlo maxima, and lowers "
                "its minima and the gamma pass rate. Mean doses are not affected. More --primaries reduce it."
            )
    if isinstance(engine, MonteCarlo):
        engine = ProtonPencilBeam(machine=engine.machine, calibration=engine.calibration)
        doubts.append("Each error scenario is the plan's dose plus the change that the pencil beam finds.")
    return Verification(plan, verification.Robustness.of(plan, engine, uncertainty), recomputed, tuple(doubts))


def compare(
    plans: Mapping[str, Plan], models: RiskModel | Sequence[RiskModel] = (), *, context: Mapping[str, Any] | None = None
) -> Comparison:
    """The metrics and risks of plans of one patient, by label. Differences are from the first.

    Args:
        models: By default, those that any of the plans was adapted to. Their context is known too.
    """
    return promote(Comparison, comparison.compare(plans, as_list(models), context or {}))


def setup_opentps(folder: AnyPath | None = None) -> Path:
    """Install OpenTPS's MCsquare into an environment of its own, and return that environment's Python.

    The default folder is found without more ado. For another, set RTOCL_OPENTPS_PYTHON to the result.
    """
    return installation.install(optional_path(folder))
