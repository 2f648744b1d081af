"""A patient: a CT and its structures under standard names."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace

from rtocl.errors import InputError, did_you_mean
from rtocl.patient import algebra
from rtocl.patient.body import find_body
from rtocl.patient.checks import check_anatomy, skipped_slices
from rtocl.patient.grid import Image
from rtocl.patient.names import ByName, Choices, lung_sides, map_names, quoted
from rtocl.patient.structure import Structure

NEEDED = ("GTV", "Lungs", "SpinalCord")
SYNTHETIC_WARNING = "This patient is synthetic. The results show the method and are not clinical."


@dataclass(frozen=True)
class Study:
    """What exported files need in order to join the patient's study. It never reaches a figure or a summary."""

    attributes: Mapping[str, str] = field(default_factory=dict)
    series_uid: str = ""
    slices: tuple[tuple[float, str], ...] = ()
    uneven: bool = False


@dataclass(frozen=True, eq=False, repr=False)
class Patient:
    """A planning CT and its structures.

    Attributes:
        ct: Hounsfield units.
        position: The DICOM patient position, such as "HFS".
        structures: The standard structures, then all others under their own names.
        origins: For each standard structure, in words, where it came from.
        warnings: Doubts about the input; plans repeat them.
        read_options: The choices that it was read with, as the words of a command line.
    """

    ct: Image
    position: str
    structures: Mapping[str, Structure]
    origins: Mapping[str, str]
    warnings: tuple[str, ...] = ()
    study: Study = field(default_factory=Study)
    read_seconds: float = 0.0
    read_options: tuple[str, ...] = ()

    def __repr__(self) -> str:
        return f"<Patient: CT of {self.ct.grid.size}, {self.position}, structures {', '.join(self.structures)}>"

    def structure(self, name: str) -> Structure:
        if name not in self.structures:
            raise InputError(
                f"The patient has no structure '{name}'{did_you_mean(name, self.structures)}. "
                f"Found: {quoted(self.structures)}. Name it with --structure {name}=NAME when planning."
            )
        return self.structures[name]

    def with_ptv(self, margin_mm: float) -> "Patient":
        """This patient, with a PTV grown from the GTV if none was drawn."""
        if "PTV" in self.origins:
            return self
        ptv = algebra.expand(self.structures["GTV"], margin_mm, self.ct.grid)
        ptv = algebra.intersection(ptv, self.structures["Body"])
        return self._with_derived("PTV", ptv, f"GTV plus {margin_mm:g} mm, within Body")

    def _with_derived(self, name: str, structure: Structure, how: str) -> "Patient":
        if self.study.uneven:  # other systems take contours only on the CT's own slices
            structure = algebra.on_slices(structure, [z for z, _ in self.study.slices])
        structures, origins = {**self.structures, name: structure}, {**self.origins, name: f"derived: {how}"}
        return replace(self, structures=ByName(structures), origins=ByName(origins))


def standardise(
    drawn: Mapping[str, Structure], external: Collection[str], chosen: Choices | None
) -> tuple[ByName[Structure], ByName[str], list[str]]:
    """The structures under standard names where they have one, with Lungs-GTV; where those came from; and doubts."""
    mapping = map_names(drawn, external=external, chosen=chosen)
    structures = {name: algebra.union([drawn[part] for part in parts]) for name, parts in mapping.items()}
    origins = {name: " + ".join(f"'{part}'" for part in parts) for name, parts in mapping.items()}
    if "Lungs-GTV" not in structures and {"Lungs", "GTV"} <= structures.keys():
        structures["Lungs-GTV"] = algebra.difference(structures["Lungs"], structures["GTV"])
        origins["Lungs-GTV"] = "derived: Lungs minus GTV"
    doubts = [
        f"'{part}' has little or no contour at z = {skipped} mm, unlike the slices around. It is used as drawn."
        for name, parts in mapping.items()
        for part in parts
        if name != "GTV" and (skipped := skipped_slices(drawn[part]))
    ]
    if len(lungs := mapping.get("Lungs", [])) == 1 and any(lung_sides(lungs)):
        doubts.append(f"Lungs is one lung only ({origins['Lungs']}). Lung goals and risk models assume both.")
    used = {part for parts in mapping.values() for part in parts}
    others = {name: structure for name, structure in drawn.items() if name not in used}
    return ByName(others | structures), ByName(origins), doubts


def assemble(
    ct: Image,
    drawn: Mapping[str, Structure],
    *,
    position: str = "HFS",
    external: Collection[str] = (),
    chosen: Choices | None = None,
    warnings: Sequence[str] = (),
    study: Study | None = None,
    needed: Sequence[str] = NEEDED,
) -> Patient:
    """Give drawn structures their standard names, derive Body where needed, and check them against the CT."""
    structures, origins, doubts = standardise(drawn, external, chosen)
    if missing := [name for name in needed if name not in origins]:
        raise InputError(
            f"No structure was recognised as {' or '.join(missing)}. Found: {quoted(drawn)}. "
            f"Name it with --structure {missing[0]}=NAME."
        )
    patient = Patient(ct, position, structures, origins, (), study or Study())
    if "Body" not in origins:
        patient = patient._with_derived("Body", find_body(ct), "outline of the CT, without the couch")
    return replace(patient, warnings=(*warnings, *check_anatomy(ct, patient.structures), *doubts))
