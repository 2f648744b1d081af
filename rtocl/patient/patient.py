"""A patient: a CT and its structures under standard names."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise

from rtocl.errors import InputError, did_you_mean
from rtocl.patient import algebra
from rtocl.patient.body import find_body
from rtocl.patient.grid import Image
from rtocl.patient.names import STANDARD, lung_sides, map_names, quoted
from rtocl.patient.structure import Structure

SYNTHETIC_WARNING = "This patient is synthetic. The results show the method and are not clinical."


@dataclass(frozen=True)
class Study:
    """What exported files need in order to join the patient's study. It never reaches a figure or a summary."""

    attributes: Mapping[str, str] = field(default_factory=dict)
    series_uid: str = ""
    slices: tuple[tuple[float, str], ...] = ()


@dataclass(frozen=True, eq=False, repr=False)
class Patient:
    """A planning CT and its structures.

    Attributes:
        ct: Hounsfield units.
        position: The DICOM patient position, such as "HFS".
        structures: The standard structures, then all others under their own names.
        origins: For each standard structure, in words, where it came from.
        warnings: Doubts about the input; plans repeat them.
    """

    ct: Image
    position: str
    structures: Mapping[str, Structure]
    origins: Mapping[str, str]
    warnings: tuple[str, ...] = ()
    study: Study = field(default_factory=Study)
    read_seconds: float = 0.0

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
        if "PTV" in self.structures:
            return self
        ptv = algebra.expand(self.structures["GTV"], margin_mm, self.ct.grid)
        ptv = algebra.intersection(ptv, self.structures["Body"])
        return replace(
            self,
            structures=_standard_first({**self.structures, "PTV": ptv}),
            origins=_standard_first({**self.origins, "PTV": f"derived: GTV plus {margin_mm:g} mm, within Body"}),
        )


def assemble(
    ct: Image,
    drawn: Mapping[str, Structure],
    *,
    position: str = "HFS",
    external: Collection[str] = (),
    chosen: Mapping[str, str | Sequence[str]] | None = None,
    warnings: Sequence[str] = (),
    study: Study | None = None,
) -> Patient:
    """Give drawn structures their standard names, and derive Body and Lungs-GTV where needed."""
    mapping = map_names(drawn, external=external, chosen=chosen)
    if missing := [name for name in ("GTV", "Lungs", "SpinalCord") if name not in mapping]:
        raise InputError(
            f"No structure was recognised as {' or '.join(missing)}. Found: {quoted(drawn)}. "
            f"Name it with --structure {missing[0]}=NAME."
        )
    structures = {name: algebra.union([drawn[part] for part in parts]) for name, parts in mapping.items()}
    origins = {name: " + ".join(f"'{part}'" for part in parts) for name, parts in mapping.items()}
    if "Body" not in structures:
        structures["Body"] = find_body(ct)
        origins["Body"] = "derived: outline of the CT, without the couch"
    if "Lungs-GTV" not in structures:
        structures["Lungs-GTV"] = algebra.difference(structures["Lungs"], structures["GTV"])
        origins["Lungs-GTV"] = "derived: Lungs minus GTV"
    doubts = [*warnings, *_check_anatomy(ct, structures)]
    for part in (part for name, parts in mapping.items() if name != "GTV" for part in parts):
        if skipped := _skipped_slices(drawn[part]):
            doubts.append(
                f"'{part}' has little or no contour at z = {skipped} mm, unlike the slices around. It is used as drawn."
            )
    if sum(map(bool, lung_sides(mapping["Lungs"]))) == 1 and len(mapping["Lungs"]) == 1:
        doubts.append(f"Lungs is one lung only ({origins['Lungs']}). Lung goals and risk models assume both.")

    used = {part for parts in mapping.values() for part in parts}
    others = {name: structure for name, structure in drawn.items() if name not in used and name not in STANDARD}
    return Patient(
        ct,
        position,
        _standard_first({**others, **structures}),
        _standard_first(origins),
        tuple(doubts),
        study or Study(),
    )


def _check_anatomy(ct: Image, structures: Mapping[str, Structure]) -> list[str]:
    """Refuse structures that cannot belong to this CT, and list what is merely suspect."""
    if empty := [name for name, structure in structures.items() if not structure.slabs]:
        raise InputError(f"{empty[0]} has no volume. Check the CT and the choice of structures (--structure).")
    doubts = []
    first, last = ct.grid.axis(2)[[0, -1]]
    reach = ct.grid.spacing_mm[2] * 0.51
    for name in [name for name in ("GTV", "PTV", "Lungs") if name in structures]:
        structure = structures[name]
        scanned = Structure.of(slab for slab in structure.slabs if first - reach <= slab.z_mm <= last + reach)
        outside = 1 - algebra.intersection(scanned, structures["Body"]).volume_cc / structure.volume_cc
        if outside > 0.5:
            raise InputError(
                f"{outside:.0%} of {name} lies outside the body or the CT. Check that the structure set belongs to "
                "this CT, that no slices are missing, and the choice of Body (--structure Body=NAME)."
            )
        if outside > 0.01:
            doubts.append(f"{outside:.0%} of {name} lies outside the body or the CT, where everything counts as air.")
    lungs = structures["Lungs"]
    ends = [slab for slab in (lungs.slabs[0], lungs.slabs[-1]) if not first + reach < slab.z_mm < last - reach]
    if any(slab.outline.area > 0.1 * max(each.outline.area for each in lungs.slabs) for slab in ends):
        doubts.append("The lungs run to the end of the CT. Lung means and percentages cover only the scanned part.")
    return doubts


def _skipped_slices(structure: Structure) -> str:
    """The heights of single slices that were passed over in drawing, or hold a mere speck."""
    slabs = structure.slabs
    heights = [
        (a.upper_mm + b.lower_mm) / 2
        for a, b in pairwise(slabs)
        if 0.5 < (b.lower_mm - a.upper_mm) / (a.upper_mm - a.lower_mm) < 1.5 and a.outline.intersects(b.outline)
    ]
    heights += [
        b.z_mm
        for a, b, c in zip(slabs, slabs[1:], slabs[2:], strict=False)
        if b.outline.area < 0.1 * min(a.outline.area, c.outline.area)
    ]
    return ", ".join(f"{z:.1f}" for z in sorted(heights))


def _standard_first(by_name: Mapping[str, object]) -> dict:
    return {name: by_name[name] for name in (*STANDARD, *by_name) if name in by_name}
