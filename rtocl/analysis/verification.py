"""What becomes of a plan's goals and risks under errors, or by another dose calculation."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rtocl._runtime import progress
from rtocl._runtime.arrays import Floats
from rtocl._runtime.result import Folder, Result, outputs
from rtocl.dose.calibration import within_body
from rtocl.dose.mcsquare.engine import MonteCarlo, check_primaries
from rtocl.dose.mcsquare.installation import NotInstalledError
from rtocl.dose.photon import monte_carlo as photon_monte_carlo
from rtocl.dose.photon.control_points import ControlPoints
from rtocl.dose.photon.engine import Fluence
from rtocl.dose.proton.engine import ProtonEngine, Spots
from rtocl.dose.treatment_beam import dose_of
from rtocl.dose.uncertainty import NO_ERROR, ErrorScenario, Uncertainty
from rtocl.errors import InputError
from rtocl.evaluation.gamma import Gamma
from rtocl.patient.grid import Image
from rtocl.planning.given import with_own_hot_spot
from rtocl.planning.goal_result import GoalResult
from rtocl.planning.plan import Plan
from rtocl.protocol.goals import Goal
from rtocl.protocol.tailoring import for_errors
from rtocl.risk.result import RiskResult
from rtocl.techniques.clinic.plan import ClinicPlan

Metrics = dict[str, dict[str, float]]
BAND_STEP_GY = 0.1
_PROTONS = 5_000_000


@dataclass(frozen=True)
class RiskCheck:
    """A model's prediction for the plan, and for the dose that it is checked with. A term has no limit to meet."""

    model: str
    limit: float | None
    planned: float
    value: float
    met: bool
    scenario: str = ""


@dataclass(frozen=True, eq=False)
class _Reading:
    metrics: Metrics
    risks: list[float]
    curves: dict[str, Floats]

    @classmethod
    def of(cls, plan: Plan, dose: Image) -> "_Reading":
        risks = [result.applied.nominal.value(result.applied.inputs(plan.evaluator, dose)) for result in plan.risks]
        curves = {name: plan.evaluator.dvh(name, dose).curve(BAND_STEP_GY)[1] for name in plan.structures}
        return cls(plan.measure(dose), risks, curves)


def _worst_goals(goals: Sequence[Goal], readings: dict[str, _Reading]) -> list[GoalResult]:
    return [
        GoalResult.worst(
            goal,
            {name: each.metrics[goal.feature.structure][str(goal.feature.metric)] for name, each in readings.items()},
        )
        for goal in goals
    ]


def _worst_risks(results: Sequence[RiskResult], readings: dict[str, _Reading]) -> list[RiskCheck]:
    checks = []
    for k, result in enumerate(results):
        sign, bound = result.request.sign, result.request.bound
        _, name = max((sign * each.risks[k], name) for name, each in readings.items())
        value = readings[name].risks[k]
        met = bound is None or sign * value <= sign * bound
        checks.append(RiskCheck(result.model.name, bound, result.risk, value, met, name))
    return checks


@dataclass(frozen=True, eq=False)
class Robustness:
    """A plan over its error scenarios, the one without error too.

    Attributes:
        goals: The protocol's at their worst, with the PTV's coverage asked of the CTV or GTV within it.
        bands: For each structure, the least and the greatest percent of it above each multiple of `BAND_STEP_GY`.
    """

    uncertainty: Uncertainty
    scenarios: dict[str, Metrics]
    goals: list[GoalResult]
    risks: list[RiskCheck]
    bands: dict[str, Floats]

    @classmethod
    def of(cls, plan: Plan, uncertainty: Uncertainty) -> "Robustness":
        """If the plan's engine is too slow for this, the changes that the quick one finds are added to its dose."""
        case, engine = plan.case, plan.case.technique.engine
        ct, region = within_body(case.patient), case.technique.region(case.patient, case.protocol)
        beams = [beam.by(beam.engine.quick) for beam in plan.beams]

        def dose(scenario: ErrorScenario) -> Floats:
            return case.remaining_share * case.technique.from_engine(dose_of(beams, ct, *region, scenario))

        is_whole = engine.quick is engine and plan.workspace.matrix.fixed is None
        offset = 0 if is_whole else plan.dose.values - dose(NO_ERROR)

        def read(scenario: ErrorScenario) -> _Reading:
            return _Reading.of(plan, plan.workspace.as_course(np.maximum(dose(scenario) + offset, 0)))

        scenarios = uncertainty.scenarios(engine.modality)
        readings = {"no error": _Reading.of(plan, plan.dose)}
        readings |= zip(map(str, scenarios), progress.each(read, scenarios, "Computing error scenarios"), strict=True)
        goals = dict.fromkeys([*case.protocol.robust_goals, *case.protocol.goals_under_errors])
        drawn = [goal for goal in goals if goal.feature.structure in case.patient.structures]
        bands = {name: _band([each.curves[name] for each in readings.values()]) for name in plan.structures}
        metrics = {name: each.metrics for name, each in readings.items()}
        return cls(uncertainty, metrics, _worst_goals(drawn, readings), _worst_risks(plan.risks, readings), bands)


def _band(curves: Sequence[Floats]) -> Floats:
    table = np.array([np.pad(curve, (0, max(map(len, curves)) - len(curve))) for curve in curves])
    return np.array([table.min(axis=0), table.max(axis=0)])


@dataclass(frozen=True, eq=False)
class Recomputation:
    """A plan's dose by Monte Carlo, which is the reference of `gamma`.

    Attributes:
        noise_gy: The standard error of a voxel's dose, where that is above half the prescription.
    """

    primaries: int
    dose: Image
    noise_gy: float
    gamma: Gamma
    metrics: Metrics
    goals: list[GoalResult]
    risks: list[RiskCheck]

    @classmethod
    def of(cls, plan: Plan, dose: Image, error: Image, primaries: int) -> "Recomputation":
        progress.report("Comparing the doses")
        protocol, body = plan.case.protocol, plan.case.patient.structure("Body").mask(dose.grid)
        readings = {"": _Reading.of(plan, dose)}
        high = body & (dose.values > min(protocol.prescription_gy, dose.values[body].max()) / 2)
        return cls(
            primaries,
            dose,
            float(np.sqrt(np.mean(error.values[high] ** 2))),
            Gamma.of(dose, plan.dose, body, protocol.prescription_gy),
            readings[""].metrics,
            _worst_goals(protocol.goals, readings),
            _worst_risks(plan.risks, readings),
        )


@dataclass(frozen=True, eq=False)
class Verification(Result):
    """The result of `verify`.

    Attributes:
        robustness: The `goals` and `risks` at their worst, and the metrics of all `scenarios`.
        monte_carlo: The `gamma`, `metrics`, `goals` and `risks` of the recomputed dose. None where its program
            is not installed, or if it was not wanted.

    Example:
        >>> plan = rtocl.load_plan("plans/lung")
        >>> list(rtocl.verify(plan, monte_carlo=False, setup_mm=0).figures())
        ['robustness']
    """

    plan: Plan
    robustness: Robustness
    monte_carlo: Recomputation | None
    warnings: tuple[str, ...]

    def _blocks(self) -> Iterable[Any]:
        return outputs().text.of_verification(self)

    @staticmethod
    def _folder() -> "Folder[Verification]":
        return outputs().verification


def verify(
    plan: Plan,
    *,
    monte_carlo: bool = True,
    primaries: int | None = None,
    setup_mm: float | None = None,
    range_percent: float | None = None,
) -> Verification:
    """Check a plan's goals and risks under set-up and range errors, and by Monte Carlo.

    Without OpenTPS for protons, or pyRadMC for photons, the second part is left out, with a warning in the result.

    Args:
        plan: A plan, from `plan`, `adapt` or `load_plan`.
        monte_carlo: Whether to recompute the dose.
        primaries: The particles to simulate in all. By default 5 million protons, or photons until the noise is 1.2%.
        setup_mm: The set-up error in mm, in place of the protocol's.
        range_percent: The range error in %, in place of the protocol's.

    Returns:
        The `Verification`. A goal that fails there raises no error.

    Raises:
        InputError: If an error size is not usable, or the plan has a matrix of your own.

    Example:
        >>> plan = rtocl.load_plan("plans/lung")
        >>> len(rtocl.verify(plan, monte_carlo=False).robustness.scenarios)  # one is without errors
        13
    """
    check_primaries(_PROTONS if primaries is None else primaries, 10_000)
    if plan.is_clinical:
        raise InputError("This is the clinical dose, which rtocl cannot compute again. Verify a plan that was changed.")
    plan.case.technique.check(under_errors=True)
    if plan.clinical or not (plan.case.protocol.robustness or "GTV" in plan.case.patient.structures):
        protocol, patient = for_errors(plan.case.protocol, plan.case.patient)
        plan = replace(plan, case=with_own_hot_spot(replace(plan.case, protocol=protocol, patient=patient)))
    engine, warnings, recomputed = plan.case.technique.engine, list(plan.warnings), None
    given = {"setup_mm": setup_mm, "range_percent": range_percent}
    uncertainty = replace(plan.case.protocol.uncertainty, **{k: v for k, v in given.items() if v is not None})
    uncertainty.scenarios(engine.modality)  # its errors should not wait for the simulation
    try:
        recomputed = _by_monte_carlo(plan, primaries) if monte_carlo else None
    except NotInstalledError as missing:
        warnings.append(f"The dose is not recomputed. {missing}")
    if recomputed:
        warnings.append(
            f"Noise of {recomputed.noise_gy:.2f} Gy a voxel raises the Monte Carlo maxima, and lowers "
            "its minima and the gamma pass rate. Mean doses are not affected. More --primaries reduce it."
        )
    if engine.quick is not engine:
        warnings.append("Each error scenario is the plan's dose plus the change that the pencil beam finds.")
    return Verification(plan, Robustness.of(plan, uncertainty), recomputed, tuple(warnings))


def _by_monte_carlo(plan: Plan, primaries: int | None) -> Recomputation:
    """Of a clinic's plan too it is the whole dose, times the output factor: the anchor is what is to be checked."""
    case, technique, ct = plan.case, plan.case.technique, within_body(plan.case.patient)
    engine, grid = technique.engine, technique.region(case.patient, case.protocol)[0]
    if isinstance(engine, ProtonEngine):
        spots, count = [beam for beam in plan.beams if isinstance(beam, Spots)], primaries or _PROTONS
        if len({beam.engine.machine for beam in spots if any(each.range_shifter for each in beam.field.layers)}) > 1:
            raise NotInstalledError("Monte Carlo takes one range shifter, and the plan has several.")
        engine = next((b.engine for b in spots if any(each.range_shifter for each in b.field.layers)), engine)
        dose, error = MonteCarlo(machine=engine.machine, calibration=engine.calibration).dose(ct, spots, grid, count)
    elif photon_monte_carlo.is_installed():
        beams = [beam for beam in plan.beams if isinstance(beam, ControlPoints | Fluence)]
        simulated = photon_monte_carlo.simulate(beams, ct, grid, primaries)
        dose, error, count = simulated.dose, simulated.error, simulated.photons
    else:
        raise NotInstalledError(photon_monte_carlo.NOT_INSTALLED)
    own = technique.from_engine(dose) + (case.fixed_dose.values if case.fixed_dose and not case.is_anchored else 0)
    values = case.remaining_share * own + (case.delivered.dose.values if case.delivered else 0)
    # Beyond the body, photons give only noise, from a few electrons in air. Our own dose stands in there.
    if engine.modality == "photon":
        values = np.where(case.patient.structure("Body").mask(case.grid), values, plan.dose.values)
    if isinstance(technique, ClinicPlan):
        values = np.where(technique.has_dose.values, values, plan.dose.values)
    noise = Image(case.grid, case.remaining_share * technique.from_engine(error))
    return Recomputation.of(plan, plan.workspace.as_course(values), noise, count)
