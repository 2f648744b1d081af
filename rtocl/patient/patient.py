"""A patient: a CT and its structures under standard names."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from rtocl._runtime.arrays import Floats
from rtocl._runtime.result import Printable, outputs
from rtocl.errors import InputError
from rtocl.patient import algebra
from rtocl.patient.anatomy import Anatomy
from rtocl.patient.body import find_body
from rtocl.patient.body_checks import holding, mend_body, truncation
from rtocl.patient.checks import check_anatomy
from rtocl.patient.densities import Override
from rtocl.patient.grid import Image
from rtocl.patient.names import ACCESSORIES, MIDLINE, ORGANS, ByName, quoted, why_missing
from rtocl.patient.structure import Structure
from rtocl.patient.structure_set import Structures, origin_of
from rtocl.patient.target_names import TargetName

SYNTHETIC_WARNING = "This patient is synthetic. The results show the method and are not clinical."


@dataclass(frozen=True)
class Study:
    """What exported files need in order to join the patient's study. It never reaches a figure or a summary."""

    attributes: Mapping[str, str] = field(default_factory=dict)
    series_uid: str = ""
    slices: tuple[tuple[float, str], ...] = ()
    uneven: bool = False


@dataclass(frozen=True, eq=False, repr=False)
class Patient(Printable):
    """A planning CT and its structures. Get one from `load_patient`.

    Attributes:
        ct: Hounsfield units.
        position: The DICOM patient position, such as "HFS".
        structures: The standard structures, then all others under their own names.
        origins: For each standard structure, in words, where it came from.
        warnings: Warnings about the input; plans repeat them.
        read_options: The choices that it was read with, as the words of a command line.
        notes: What was decided in reading it, and needs no warning.
        clinical_targets: The drawn CTVs and ITVs by name, from which a missing PTV is grown.
        moving_targets: The drawn iGTVs by name, likewise.
        likely_targets: Every ROI by name that a plan was likely prescribed to.
        levels: The PTVs, or without any the CTVs, with the dose that each one's plan, dose or name shows.
        targets: The structures that beamlets cover. A protocol decides that; until then they are the PTV and the GTV.
        overrides: The densities that are still to be written into the CT, which takes a calibration.
        truncation_mm: The (x, y, z) of points where the patient runs out of the CT's field of view.
        accepted: The checks that the user has accepted.
        helpers: The ROIs whose DICOM type says that they are no organs.

    Example:
        >>> rtocl.load_patient("patients/lung").position
        'HFS'
    """

    ct: Image
    position: str
    structures: Mapping[str, Structure]
    origins: Mapping[str, str]
    warnings: tuple[str, ...] = ()
    study: Study = field(default_factory=Study)
    read_seconds: float = 0.0
    read_options: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    clinical_targets: Mapping[str, Structure] = field(default_factory=dict)
    moving_targets: Mapping[str, Structure] = field(default_factory=dict)
    likely_targets: Mapping[str, Structure] = field(default_factory=dict)
    levels: Mapping[str, TargetName] = field(default_factory=dict)
    targets: tuple[str, ...] = ("PTV", "GTV")
    overrides: tuple[Override, ...] = ()
    truncation_mm: Floats = field(default_factory=lambda: np.empty((0, 3)))
    accepted: frozenset[str] = frozenset()
    helpers: frozenset[str] = frozenset()

    def __repr__(self) -> str:
        return f"<Patient: CT of {self.ct.grid.size}, {self.position}, structures {', '.join(self.structures)}>"

    def structure(self, name: str) -> Structure:
        if name not in self.structures:
            raise InputError(why_missing(name, self.structures))
        return self.structures[name]

    def origin(self, name: str) -> str:
        return origin_of(name, self.structures, self.origins)

    @cached_property
    def treated(self) -> Structure:
        """All that beamlets cover."""
        return algebra.union([self.structures[name] for name in self.targets if name in self.structures])

    @property
    def centre_mm(self) -> Floats:
        """Of the targets. A GTV counts only where there is no other."""
        outer = [name for name in self.targets if name != "GTV" and name in self.structures]
        return (self.structure(outer[0]) if len(outer) == 1 else self.treated).centroid_mm

    @property
    def midline_mm(self) -> float:
        return float(self.structure(MIDLINE if MIDLINE in self.structures else "Body").centroid_mm[0])

    @property
    def in_beams(self) -> list[Structure]:
        """What beams pass through. All else counts as air."""
        return [self.structure("Body"), *([self.structures[ACCESSORIES]] if ACCESSORIES in self.origins else [])]

    def ct_around_body(self, margin_mm: float) -> Image:
        corners = np.array([each.bounds_mm for each in self.in_beams])
        return self.ct.cropped(corners[:, 0].min(axis=0) - margin_mm, corners[:, 1].max(axis=0) + margin_mm)

    def with_ptv(self, gtv_margin_mm: float, ctv_margin_mm: float = 5.0) -> "Patient":
        """This patient, with a PTV if none was drawn: grown from the CTVs and ITVs, and from a GTV that they miss."""
        if "PTV" in self.origins:
            return self
        if why := getattr(self.structures, "unsettled", {}).get("PTV"):
            raise InputError(why)
        gross = algebra.union([self.structure("GTV"), *self.moving_targets.values()])
        gross_names = f"GTV and {quoted(self.moving_targets)}" if self.moving_targets else "GTV"
        grown: dict[str, Structure] = {}
        if self.clinical_targets:
            clinical = algebra.union(list(self.clinical_targets.values()))
            how = f"{quoted(self.clinical_targets)} plus {ctv_margin_mm:g} mm"
            grown[how] = algebra.expand(clinical, ctv_margin_mm, self.ct.grid)
            gross, gross_names = algebra.difference(gross, grown[how]), f"the rest of {gross_names}"
        if gross.slabs:
            grown[f"{gross_names} plus {gtv_margin_mm:g} mm"] = algebra.expand(gross, gtv_margin_mm, self.ct.grid)
        ptv = algebra.intersection(algebra.union(list(grown.values())), self.structures["Body"])
        return self.with_structure("PTV", ptv, f"derived: {' and '.join(grown)}, within Body")

    def with_structure(self, name: str, structure: Structure, origin: str) -> "Patient":
        """This patient, with a structure that rtocl has made."""
        if self.study.uneven:  # other systems take contours only on the CT's own slices
            structure = algebra.on_slices(structure, [z for z, _ in self.study.slices])
        unsettled = {key: why for key, why in getattr(self.structures, "unsettled", {}).items() if key != name}
        structures = Structures(
            {**self.structures, name: structure}, unsettled, getattr(self.structures, "highest", "")
        )
        return replace(self, structures=structures, origins=ByName({**self.origins, name: origin}))

    def _blocks(self) -> Iterable[Any]:
        return outputs().text.of_structures(self)


def assemble(
    ct: Image,
    anatomy: Anatomy,
    *,
    position: str = "HFS",
    warnings: Sequence[str] = (),
    study: Study | None = None,
    accepted: Collection[str] = (),
    for_planning: bool = True,
) -> Patient:
    """Join structures to their CT: derive or mend Body, and check them against each other.

    Args:
        for_planning: Whether it has to be clear what the targets are. To recompute a plan it need not be.
    """
    targets = anatomy.targets
    if for_planning and targets.unplannable:
        raise InputError(targets.unplannable[0])
    moving = [name for name in targets.parts.get("iGTV", ()) if name not in targets.parts.get("GTV", ())]
    patient = Patient(
        ct,
        position,
        anatomy.structures,
        anatomy.origins,
        study=study or Study(),
        notes=(*anatomy.notes, *targets.notes),
        clinical_targets={name: anatomy.drawn[name] for name in targets.clinical},
        moving_targets={name: anatomy.drawn[name] for name in moving},
        accepted=frozenset(accepted),
        likely_targets=anatomy.likely_targets,
        levels=targets.levels,
        helpers=anatomy.helpers,
    )
    patient, findings = _with_body(patient)
    cut = truncation(ct, patient.structures["Body"], position)
    if len(cut):
        findings.append(
            f"The patient runs out of the CT's field of view between z = {cut[:, 2].min():.1f} and "
            f"{cut[:, 2].max():.1f} mm. What is missing counts as air, so no beam should enter there."
        )
    return replace(patient, warnings=(*warnings, *findings, *anatomy.warnings), truncation_mm=cut)


def _with_body(patient: Patient) -> tuple[Patient, list[str]]:
    """The patient with a Body that holds the organs, and what the checks of the structures against the CT found."""
    ct, structures, warnings = patient.ct, patient.structures, []
    organs = [structures[name] for name in ("GTV", *ORGANS) if name in patient.origins]
    body: Structure | None = None
    if "Body" not in patient.origins:
        body, origin = find_body(ct, organs, patient.position), "derived: outline of the CT, without the couch"
    elif "body" not in patient.accepted:
        drawn, origin = structures["Body"], f"{patient.origins['Body']}, completed from the CT"
        treated = [structures[name] for name in ("GTV", "PTV", "Lungs") if name in patient.origins]
        treated = [*treated, *patient.likely_targets.values()] or [drawn]
        span_mm = min(each.bounds_mm[0][2] for each in treated), max(each.bounds_mm[1][2] for each in treated)
        if body := mend_body(ct, drawn, organs, span_mm, patient.position):
            warnings.append(
                f"{patient.origins['Body']} leaves out {body.volume_cc - drawn.volume_cc:.0f} cc of the patient, which "
                "would count as air. Body is completed from the CT; check it in dose.png. To use it as drawn, give "
                "--accept body."
            )
    # Organs are checked before Body is made to hold them, or contours of another CT would pass.
    warnings += check_anatomy(ct, {**structures, "Body": body} if body else structures)
    return patient.with_structure("Body", holding(body, organs), origin) if body else patient, warnings
