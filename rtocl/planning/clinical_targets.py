"""What a clinical dose shows of its protocol, its targets and their prescription."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from rtocl.evaluation.prescribed import Stated, TargetDose
from rtocl.patient import algebra
from rtocl.patient.grid import Image
from rtocl.patient.levels import measure
from rtocl.patient.names import is_target
from rtocl.patient.patient import Patient
from rtocl.protocol.prescription import Prescription
from rtocl.protocol.protocol import Protocol
from rtocl.protocol.tailoring import tailor


def nearest_protocol(protocols: Sequence[Protocol], patient: Patient, fractions: int) -> Protocol:
    """The one whose organs the patient has, and whose fractions are nearest. Without any, one that asks nothing."""

    def organs(protocol: Protocol) -> list[bool]:
        return [name in patient.structures for name in protocol.structures if name != "Body" and not is_target(name)]

    def fit(protocol: Protocol) -> tuple[bool, int, int]:
        return 0.4 < protocol.fractions / fractions < 2.5, sum(organs(protocol)), len(protocol.goals)

    return max((each for each in protocols if np.mean(organs(each)) >= 0.4), key=fit, default=Protocol("none"))


def _level_gy(patient: Patient, name: str, dose: Image) -> float:
    return measure(patient.structure(name), dose).level_gy


def prescription_of(patient: Patient, dose: Image, stated: Stated | None) -> tuple[Prescription | None, str]:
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


def tailored_to_dose(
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


def undrawn_targets(patient: Patient, protocol: Protocol, dose: Image) -> list[str]:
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
