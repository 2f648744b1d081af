"""A clinic's own dose as the baseline. The goals are its own values, and the objective is closeness to it."""

import math
import time
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from rtocl._runtime import progress
from rtocl._runtime.arrays import Floats
from rtocl.dose.engine import Engine, Field
from rtocl.dose.matrix import Given
from rtocl.dose.proton.engine import ProtonEngine
from rtocl.dose.proton.machine import ProtonMachine
from rtocl.errors import InputError
from rtocl.evaluation.completeness import shortfalls
from rtocl.evaluation.evaluator import Evaluator
from rtocl.evaluation.metrics import Feature, Metric
from rtocl.evaluation.phases import CourseDose
from rtocl.evaluation.prescribed import Stated, TargetDose
from rtocl.evaluation.treatment import Treatment
from rtocl.patient import algebra
from rtocl.patient.grid import Image
from rtocl.patient.levels import measure
from rtocl.patient.names import is_target, quoted
from rtocl.patient.patient import Patient
from rtocl.planning.baseline import make_case
from rtocl.planning.case import Clinical
from rtocl.planning.organs import organs_and_helpers
from rtocl.planning.plan import Plan
from rtocl.protocol.goals import Goal
from rtocl.protocol.prescription import Prescription, with_level_ptvs
from rtocl.protocol.protocol import Protocol
from rtocl.protocol.tailoring import tailor

TOLERANCE_GY = 0.5
_NEAR_MAXIMUM = Metric("Dcc", 0.1)
# A structure has no goal if more of it than this lies beyond the clinical dose grid.
_UNCOVERED = 0.02


@dataclass(frozen=True, eq=False)
class ClinicBeams:
    """The clinic's beams, if they are to be used. Spots come with their weights, and a machine with their shifter."""

    given: Given = ()
    weights: Floats | None = None
    machine: ProtonMachine | None = None


def is_clinical(baseline: str) -> bool:
    if baseline.lower() not in ("protocol", "clinical"):
        raise InputError(f"There is no baseline '{baseline}'. Use protocol or clinical.")
    return baseline.lower() == "clinical"


def nearest_protocol(protocols: Sequence[Protocol], patient: Patient, fractions: int) -> Protocol:
    """The one whose organs the patient has, and whose fractions are nearest. Without any, one that asks nothing."""

    def organs(protocol: Protocol) -> list[bool]:
        return [name in patient.structures for name in protocol.structures if name != "Body" and not is_target(name)]

    def fit(protocol: Protocol) -> tuple[bool, int, int]:
        return 0.4 < protocol.fractions / fractions < 2.5, sum(organs(protocol)), len(protocol.goals)

    return max((each for each in protocols if np.mean(organs(each)) >= 0.4), key=fit, default=Protocol("none"))


def clinical_plan(
    patient: Patient,
    treatment: Treatment,
    stated: Stated | None,
    beams: ClinicBeams,
    notes: Sequence[str],
    protocol: Protocol,
    engine: Engine,
    prescription: Prescription | None,
    tolerance_gy: float,
) -> Plan:
    """The clinical dose as a plan, with all that is needed to adapt it. Nothing is optimised yet."""
    if not 0.05 <= tolerance_gy <= 10:
        raise InputError(f"A tolerance of {tolerance_gy:g} Gy is not usable. Give 0.05 to 10 Gy.")
    started, dose, origin = time.perf_counter(), treatment.dose, "as given"
    if prescription is None:
        prescription, origin = _prescription(with_level_ptvs(patient, protocol.ctv_margin_mm), dose, stated)
    protocol, patient = _tailored(
        protocol, patient, dose, prescription, treatment.fractions or treatment.assumed_fractions
    )
    evaluator = Evaluator(patient.structures, dose.grid, protocol.fractions)
    organs, helpers = organs_and_helpers(patient, protocol.structures, dose)
    goals, warnings = _goals(patient, organs, evaluator, dose, tolerance_gy)
    notes = (
        *(note for note in treatment.notes if note not in patient.notes),
        f"The prescription is {origin}.",
        *notes,
        *(
            [f"The course has {phases}. The new plan has equal ones."]
            if (phases := CourseDose.of(dose).describe_phases())
            else []
        ),
        f"The goals are the clinical dose's own values, each within {tolerance_gy:g} Gy. "
        + (f"Those of the protocol {protocol.name} are shown, and not imposed." if protocol.goals else ""),
        *(
            [f"No organs, and so without goals: {quoted(helpers)}. For an organ, give --structure NEW=NAME."]
            if helpers
            else []
        ),
    )
    for note in (protocol.describe(), *notes):
        progress.remark(note.strip())
    if not treatment.fractions:
        warnings.append(
            f"The files give no number of fractions, so {protocol.fractions} are assumed. Give --fractions N."
        )
    warnings += filter(None, [treatment.fraction_doubt])
    own = replace(protocol, goals=goals, soft_goals=(), robustness=(), covered={}, terms=())
    if angles := [(each.beam if isinstance(each, Field) else each).gantry_deg % 360 for each in beams.given]:
        own = replace(own, beams=replace(own.beams, gantry_deg=tuple(dict.fromkeys(angles))))
    if beams.machine and isinstance(engine, ProtonEngine):
        engine = replace(engine, machine=beams.machine)
    case, avoided = make_case(patient, own, engine, False, beams.given)
    if (start := beams.weights) is not None:  # the clinic's MU are not those of our beam model
        mean = Feature(case.coverage.structure, Metric("Dmean"))
        start = start * evaluator.measure(mean, dose) / max(case.evaluator.measure(mean, case.matrix.dose(start)), 1e-9)
    clinical = Clinical(
        dose,
        tuple(map(str.strip, notes)),
        tolerance_gy,
        (*protocol.goals, *protocol.soft_goals),
        start,
        treatment.modality,
        treatment.gaps,
    )
    warnings = [
        *case.patient.warnings,
        *treatment.warnings,
        *warnings,
        *_unexplained(patient, protocol, dose),
        *avoided,
    ]
    return Plan(
        case=replace(case, clinical=clinical),
        weights=np.zeros(case.matrix.beamlets),
        objective=0.0,
        gap=0.0,
        solver="native",
        seconds={"read": patient.read_seconds, "dose": time.perf_counter() - started, "optimise": 0.0},
        warnings=tuple(dict.fromkeys(warnings)),
    )


def _level_gy(patient: Patient, name: str, dose: Image) -> float:
    return measure(patient.structure(name), dose).level_gy


def _prescription(patient: Patient, dose: Image, stated: Stated | None) -> tuple[Prescription | None, str]:
    """With its origin in words. None leaves it to the targets' names."""
    named = {name: level.dose_gy for name, level in patient.levels.items() if name in patient.structures}
    if named and not all(named.values()) and "PTV" not in patient.origins:
        return {name: gy or _level_gy(patient, name, dose) for name, gy in named.items()}, "estimated from the dose"
    median = TargetDose.of(dose, patient.likely_targets).median_gy
    if stated:
        whole = stated.nearest(median)
        if abs(math.log(whole / median)) < (0.55 if stated.is_prescription else 0.05):
            return round(whole, 1), "from the plan"
    if named and all(named.values()):
        sources = dict.fromkeys(each.source or "the targets' names" for each in patient.levels.values())
        return None, f"from {' and '.join(sources)}"
    return round(2 * median) / 2, "estimated from the dose"


def _tailored(
    protocol: Protocol, patient: Patient, dose: Image, prescription: Prescription | None, fractions: int
) -> tuple[Protocol, Patient]:
    """No organ is required. A drawn target that the clinic has treated is a target here too."""
    if not protocol.targets or "PTV" in protocol.targets:
        protocol = replace(protocol, prescription={"PTV": protocol.dose_of("PTV") if protocol.targets else 60.0})
    optional = tuple(name for name in protocol.structures if name not in protocol.targets)
    protocol = replace(protocol, levels_from_names=True, terms=(), optional=optional)
    protocol, patient, _ = tailor(protocol, patient, prescription, fractions)
    others = {
        name: gy
        for name, each in patient.likely_targets.items()
        if name in patient.structures
        and algebra.share_within(each, patient.treated) < 0.95
        and (gy := _level_gy(patient, name, dose)) > 0.5 * protocol.prescription_gy
    }
    return replace(protocol, prescription={**protocol.targets, **others}), replace(
        patient, targets=(*patient.targets, *others)
    )


def _inner_targets(patient: Patient, dose: Image) -> Iterator[str]:
    """The targets that the goals of the whole would not hold: one of several parts, or one with a dose of its own."""
    wholes = [(patient.structures[name], measure(patient.structures[name], dose)) for name in patient.targets]
    for name, each in patient.likely_targets.items():
        if name in patient.structures and name not in patient.targets:
            own, around = (
                measure(each, dose),
                [found for whole, found in wholes if algebra.share_within(each, whole) > 0.5],
            )
            is_part = any(f"'{name}'" in origin and "' + '" in origin for origin in patient.origins.values())
            is_tumour = patient.origins.get("GTV") == f"'{name}'"
            if around and not is_tumour and (is_part or all(found.is_boosted_by(own) for found in around)):
                yield name


def _goals(
    patient: Patient, organs: Sequence[str], evaluator: Evaluator, dose: Image, tolerance_gy: float
) -> tuple[tuple[Goal, ...], list[str]]:
    """No target less covered, no hot spot higher, and no organ worse. With warnings."""
    of_target = {Metric("D", 98): False, Metric("D", 95): False, Metric("Dmean"): False, Metric("D", 2): True}
    asked: dict[str, Mapping[Metric, bool]] = dict.fromkeys(patient.targets, of_target)
    if "GTV" in patient.structures:
        asked.setdefault("GTV", {Metric("D", 98): False})
    asked |= {name: {Metric("D", 98): False, Metric("D", 95): False} for name in _inner_targets(patient, dose)}
    for name in organs:
        is_large = patient.structures[name].volume_cc > 5 * _NEAR_MAXIMUM.parameter
        asked[name] = dict.fromkeys([Metric("Dmean"), *([_NEAR_MAXIMUM] if is_large else [])], True)
    evaluator.prepare([*asked, "Body"])
    beyond = {name: share for name in asked if (share := evaluator.sampler(name).uncovered) > _UNCOVERED}
    # Zeros in place of a dose make a goal stricter than it need be, which harms no organ.
    means = (Feature(name, Metric("Dmean")) for name in asked if name not in beyond)
    lacking = {each.feature.structure: each for each in shortfalls(evaluator, means, dose) if each.share > _UNCOVERED}
    for name in (name for name in patient.targets if name in (*beyond, *lacking)):
        share = beyond.get(name) or lacking[name].share
        raise InputError(f"{share:.0%} of {name} lies beyond the clinical dose grid. Export the whole dose.")
    goals = []
    for name, metrics in (asked | {"Body": {_NEAR_MAXIMUM: True, Metric("Dmax"): True}}).items():
        for metric, upper in metrics.items():
            value = evaluator.measure(Feature(name, metric), dose)
            limit = math.floor(100 * (value + tolerance_gy)) if upper else math.ceil(100 * (value - tolerance_gy))
            if limit > 0 and not (name in beyond and metric.kind == "Dmean"):
                goals.append(Goal(Feature(name, metric), upper, limit / 100))
    return tuple(goals), [
        *(
            f"{share:.0%} of {name} lies beyond the clinical dose grid. Its mean dose there is too low to be a goal."
            for name, share in beyond.items()
        ),
        *(f"{each} Its goal is set by the first value." for each in lacking.values()),
    ]


def _unexplained(patient: Patient, protocol: Protocol, dose: Image) -> list[str]:
    """A warning if the clinic has treated much that is no drawn target. Leaving that out would pass for a gain."""
    lowest = min(protocol.targets.values())
    near = algebra.expand(patient.treated, 20, patient.ct.grid).mask(dose.grid)
    volume_cc = np.sum((dose.values > 0.9 * lowest) & ~near) * math.prod(dose.grid.spacing_mm) / 1000
    if volume_cc < 0.25 * patient.treated.volume_cc:
        return []
    return [
        f"The clinical dose gives over {0.9 * lowest:.0f} Gy to {volume_cc:.0f} cc that lie more than 20 mm from any "
        "target. The new plan need not treat those. If they are a target, export it, or name it with --structure."
    ]
