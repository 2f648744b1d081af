"""A dose that was planned elsewhere, with its structures."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any
from warnings import warn

from rtocl._runtime.result import Printable, outputs
from rtocl.evaluation.evaluator import Evaluator
from rtocl.evaluation.fractionation import check_fractions
from rtocl.evaluation.metrics import Feature, Metric
from rtocl.evaluation.phases import CourseDose
from rtocl.evaluation.prescribed import TargetDose
from rtocl.patient.grid import Image
from rtocl.patient.names import standard_spelling
from rtocl.patient.structure import Structure
from rtocl.patient.structure_set import origin_of
from rtocl.patient.target_names import Evidence, read_target

# How the warning starts that a dose is only the rest of a course.
NO_WHOLE_COURSE = "The dose is no whole course."


@dataclass(frozen=True, eq=False, repr=False)
class Treatment(Printable):
    """A dose in Gy, and the structures to measure it in. Get one from `load_treatment` or `recompute`.

    Attributes:
        origins: For each standard structure, in words, where it came from.
        fractions: Their number over the whole course, if the plans give it.
        notes: Which dose was read, in words.
        source: The folder and the choices that it was read with, by which `plan` finds its CT and its beams.
        modality: "proton" or "photon": by the plans or, without any, by the dose's type.
        gaps: Why the dose may be less than that of the whole course, in a few words each.
        fraction_doubt: How the number of fractions was chosen, if the plans leave two readings.
        accepted: The checks that the user has accepted.
        dose_type: EFFECTIVE if the dose holds an RBE or is marked so, and otherwise PHYSICAL.

    Example:
        >>> round(rtocl.load_treatment("patients/treated/017").metric("GTV", "Dmean"))
        66
    """

    dose: Image
    structures: Mapping[str, Structure]
    origins: Mapping[str, str]
    fractions: int | None
    warnings: tuple[str, ...]
    patient_id: str = ""
    notes: tuple[str, ...] = ()
    source: Any = None
    modality: str = "photon"
    gaps: tuple[str, ...] = ()
    fraction_doubt: str = ""
    accepted: frozenset[str] = frozenset()
    dose_type: str = "PHYSICAL"

    def __repr__(self) -> str:
        return f"<Treatment: up to {self.dose.values.max():.1f} Gy, structures {', '.join(self.structures)}>"

    @cached_property
    def evaluator(self) -> Evaluator:
        return Evaluator(self.structures, self.dose.grid, self.fractions or self.assumed_fractions)

    @property
    def assumed_fractions(self) -> int:
        """Those of 2 Gy that make up the dose in the high-dose region."""
        return max(round(TargetDose.of(self.dose, {}).median_gy / 2), 1)

    def assumptions(self, metrics: Iterable[Metric]) -> list[str]:
        """Warnings if a metric may be mistyped, or if a corrected one rests on a guess about the fractions."""
        metrics = list(metrics)
        doubts = [doubt for metric in dict.fromkeys(metrics) for doubt in metric.doubts]
        return doubts + (self._fraction_assumptions() if any(metric.correction for metric in metrics) else [])

    def _fraction_assumptions(self) -> list[str]:
        if self.fractions:
            return [*filter(None, [self.fraction_doubt]), *CourseDose.of(self.dose).assumptions]
        return [
            f"The files do not give the number of fractions of the whole course. For the corrected dose, "
            f"{self.assumed_fractions} of about 2 Gy are assumed. Give --fractions N."
        ]

    def in_fractions(self, fractions: int | None) -> "Treatment":
        """With the user's number of fractions, if there is one. Any but the plans' own are taken to be equal."""
        check_fractions(fractions)
        if fractions is None or fractions == self.fractions:
            return replace(self, fraction_doubt="") if fractions and self.fraction_doubt else self
        dose = CourseDose.of(self.dose)
        stated, used = dose.describe_phases() or f"{self.fractions} fractions", " equal ones" if dose.phases else ""
        differs = [f"The plan states {stated}, and {fractions}{used} are used."] if self.fractions else []
        return replace(
            self, dose=dose.evenly(), fractions=fractions, fraction_doubt="", warnings=(*self.warnings, *differs)
        )

    def metric(self, structure: str, metric: str) -> float:
        """A dose metric of a structure. What lies outside the dose grid counts as receiving no dose."""
        for warning in self.assumptions([parsed := Metric.parse(metric)]):
            warn(warning, stacklevel=2)
        return self.evaluator.measure(Feature(structure, parsed), self.dose)

    def sources(self, structures: Iterable[str]) -> list[str]:
        """In words, which dose and which of the file's structures a measurement in these structures uses."""
        names = list(map(standard_spelling, structures))
        if "Lungs-GTV" in names and self.origins.get("Lungs-GTV", "").startswith("derived"):
            names = ["Lungs", "GTV", *(name for name in names if name != "Lungs-GTV")]
        present = (name for name in dict.fromkeys(names) if name in self.structures)
        made = [f"{name} from {origin_of(name, self.structures, self.origins)}" for name in present]
        return [*(note.rstrip(".") for note in self.notes), *made]

    @property
    def main_structures(self) -> list[str]:
        """Those under standard names, and the PTVs of several dose levels."""
        read = {name: read_target(name) for name in self.structures if "PTV" not in self.origins}
        levels = [
            name for name, each in read.items() if each and each.kind == "PTV" and each.evidence <= Evidence.SUFFIXED
        ]
        return [*levels, *self.origins]

    def uncovered(self, structures: Iterable[str]) -> list[str]:
        """A warning for each of these structures that the dose grid does not cover."""
        shares = {name: self.evaluator.sampler(name).uncovered for name in structures}
        return [
            f"{100 * share:.3g}% of '{name}' lies outside the dose grid, and counts as receiving no dose."
            for name, share in shares.items()
            if share > 0
        ]

    def _blocks(self) -> Iterable[Any]:
        return outputs().text.of_structures(self)
