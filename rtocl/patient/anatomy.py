"""From the ROIs of a structure set to the standard structures."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field

from rtocl.errors import InputError
from rtocl.patient import algebra
from rtocl.patient.checks import check_lungs, check_specks
from rtocl.patient.gaps import Pieces, bridge, coarseness
from rtocl.patient.levels import LevelEvidence, describe_levels, with_levels
from rtocl.patient.names import (
    ORGANS,
    STANDARD,
    TARGETS,
    ByName,
    Choices,
    name_key,
    organ_candidates,
    quoted,
    resolve_choices,
    spelling,
)
from rtocl.patient.organ_names import organ_name
from rtocl.patient.organ_parts import heart_from_chambers, lungs_from_lobes
from rtocl.patient.structure import Structure
from rtocl.patient.structure_set import Structures
from rtocl.patient.target_names import NO_ORGAN_TYPES, Evidence, TargetName, mentions_target, read_target
from rtocl.patient.targets import Targets, choose_targets


@dataclass(frozen=True)
class Drawing:
    """The ROIs of a structure set, under their own names.

    Attributes:
        types: The DICOM interpreted type of each, such as "EXTERNAL" or "PTV", where it has one.
        faults: For each ROI that could not be used, why not, and the remedy.
        foreign: The ROIs that are left out because they were drawn in another frame of reference.
    """

    structures: Mapping[str, Structure]
    types: Mapping[str, str] = field(default_factory=dict)
    faults: Mapping[str, str] = field(default_factory=dict)
    foreign: Collection[str] = ()

    def candidates(self, names: Collection[str]) -> dict[str, list[list[str]]]:
        return organ_candidates(names, [name for name in names if self.types.get(name) == "EXTERNAL"])

    def targets(self, names: Collection[str]) -> dict[str, TargetName]:
        return {name: read for name in names if (read := read_target(name, self.types.get(name, "")))}


@dataclass(frozen=True)
class Anatomy:
    """Structures under standard names where they have one.

    A standard structure that needs the user's choice is absent, with the reason in `structures.unsettled`. So it stops
    only a command that uses it.

    Attributes:
        origins: For each standard structure, in words, where it came from.
        drawn: Every ROI under its own name, with skipped slices interpolated.
        helpers: The ROIs whose type says that they are no organs.
    """

    structures: Structures
    origins: ByName[str]
    drawn: Mapping[str, Structure]
    targets: Targets
    warnings: list[str]
    notes: Sequence[str] = ()
    helpers: frozenset[str] = frozenset()

    @property
    def likely_targets(self) -> dict[str, Structure]:
        """The ROIs that a plan was likely prescribed to, whether or not it is settled which are united."""
        return {name: self.drawn[name] for name in self.targets.likely}


def bridge_gaps(drawing: Drawing, chosen: Mapping[str, list[str]]) -> tuple[dict[str, Structure], dict[str, list[str]]]:
    """Every ROI with its skipped slices interpolated, and the warnings of each."""
    names = drawing.structures
    pieces = {name: Pieces.REMAINDER if mentions_target(name) else Pieces.UNKNOWN for name in names}
    pieces |= {
        name: Pieces.LESIONS for name, read in drawing.targets(names).items() if read.evidence < Evidence.UNCLEAR
    }
    pieces |= {name: Pieces.ONE for ways in drawing.candidates(names).values() for way in ways for name in way}
    for standard, parts in chosen.items():
        if standard in (*TARGETS, *ORGANS, "Body"):
            pieces |= dict.fromkeys(parts, Pieces.LESIONS if standard in TARGETS else Pieces.ONE)
    bridged = {name: bridge(name, structure, pieces[name]) for name, structure in names.items()}
    return {name: each[0] for name, each in bridged.items()}, {name: each[1] for name, each in bridged.items()}


def standardise(
    drawing: Drawing,
    choices: Choices | None = None,
    accepted: Collection[str] = (),
    evidence: LevelEvidence | None = None,
) -> Anatomy:
    """Recognise the standard structures, check them against each other, and derive Lungs-GTV."""
    chosen = resolve_choices(choices, [*drawing.structures, *drawing.faults])
    unsettled = _lost(drawing, chosen)
    chosen = {standard: parts for standard, parts in chosen.items() if standard not in unsettled}
    drawn, gap_warnings = bridge_gaps(drawing, chosen)
    warnings = [warning for own in gap_warnings.values() for warning in own]

    named = drawing.targets(drawn)
    targets = choose_targets(
        drawn, with_levels(named, drawn, evidence) if evidence and "PTV" not in chosen else named, chosen
    )
    mapping: dict[str, list[str]] = {kind: targets.parts[kind] for kind in ("GTV", "PTV") if kind in targets.parts}
    for standard, ways in drawing.candidates(drawn).items():
        if standard not in chosen:
            mapping[standard], remarks = _whole_one(standard, ways, drawn)
            warnings += remarks
    notes = describe_levels(targets.levels)
    in_organs = {part for name, parts in (mapping | chosen).items() if name in ("Body", *ORGANS) for part in parts}
    heart = None if "Heart" in mapping else heart_from_chambers(drawn)
    for standard, found in (("Lungs", lungs_from_lobes(drawn, mapping.get("Lungs", ()))), ("Heart", heart)):
        if found and standard not in (*chosen, *unsettled):
            if found.names:
                mapping[standard] = found.names
                (warnings if found.is_doubtful else notes).append(found.remark)
            else:
                unsettled[standard] = found.remark
    unsettled = {kind: targets.unsettled[kind] for kind in ("GTV", "PTV") if kind in targets.unsettled} | unsettled
    mapping = {name: parts for name, parts in (mapping | chosen).items() if name not in unsettled}
    others_of_sites, unclear = _other_organs(drawn, {*mapping, *unsettled}, targets.likely)
    mapping, unsettled = mapping | others_of_sites, unsettled | unclear
    warnings += _swapped_sides(others_of_sites, drawn)
    for standard, name in _parts(drawing, drawing.foreign):
        if standard != "Body" and standard not in (*mapping, *unsettled):
            unsettled[standard] = (
                f"'{name}' is the only {standard}, and was drawn in another frame of reference. If its coordinates "
                "hold here too, add --accept frame."
            )
    for name in (name for standard, parts in mapping.items() for name in parts if standard in ("Body", *ORGANS)):
        warnings += [*check_specks(name, drawn[name]), *coarseness(name, drawn[name])]
    try:
        lungs = {name: drawn[name] for name in mapping.get("Lungs", ())}
        is_lobed = not in_organs.issuperset(lungs)  # a lobe ends abruptly at its fissure, and the union does not
        warnings += check_lungs({"Lungs": algebra.union(list(lungs.values()))} if is_lobed else lungs, accepted)
    except InputError as error:
        unsettled["Lungs"] = str(error)
        del mapping["Lungs"]

    structures = {name: algebra.union([drawn[part] for part in parts]) for name, parts in mapping.items()}
    origins = {name: " + ".join(f"'{part}'" for part in parts) for name, parts in mapping.items()}
    if "Lungs-GTV" not in structures and {"Lungs", "GTV"} <= structures.keys():
        structures["Lungs-GTV"] = algebra.difference(structures["Lungs"], structures["GTV"])
        origins["Lungs-GTV"] = "derived: Lungs minus GTV"
    # An ROI keeps its own name too, unless that could be taken for a standard structure which it is not.
    taken = {name_key(name) for name in (*structures, *unsettled)}
    in_organs &= {part for parts in mapping.values() for part in parts}
    others = {name: each for name, each in drawn.items() if name_key(name) not in taken and name not in in_organs}
    levels = {name: each.rank for name, each in targets.levels.items() if each.source and each.dose_gy}
    return Anatomy(
        Structures(others | structures, unsettled, max(levels, key=levels.__getitem__, default="")),
        ByName(origins),
        drawn,
        targets,
        [*warnings, *targets.warnings],
        notes,
        frozenset(name for name in drawn if drawing.types.get(name) in NO_ORGAN_TYPES),
    )


def _other_organs(
    drawn: Collection[str], settled: Collection[str], targets: Collection[str]
) -> tuple[dict[str, list[str]], dict[str, str]]:
    """The ROI of each organ of any other site, and a question for an organ that is drawn twice."""
    found: dict[str, list[str]] = {}
    for name in (name for name in drawn if name not in targets):
        if (standard := organ_name(name)) and standard not in settled:
            found.setdefault(standard, []).append(name)
    found = {standard: [own] if (own := spelling(standard, names)) else names for standard, names in found.items()}
    return {standard: names for standard, names in found.items() if len(names) == 1}, {
        standard: f"{quoted(names)} may each be {standard}. Choose with --structure {standard}=NAME."
        for standard, names in found.items()
        if len(names) > 1
    }


def _swapped_sides(organs: Mapping[str, list[str]], drawn: Mapping[str, Structure]) -> list[str]:
    """The patient's left is at the higher x."""
    pairs = (
        (own[0], organs[f"{name[:-1]}R"][0])
        for name, own in organs.items()
        if name.endswith("_L") and f"{name[:-1]}R" in organs
    )
    return [
        f"'{left}' lies to the right of '{right}'. Check their names."
        for left, right in pairs
        if drawn[left].centroid_mm[0] < drawn[right].centroid_mm[0]
    ]


def _parts(drawing: Drawing, names: Collection[str]) -> list[tuple[str, str]]:
    """Each standard structure that one of these ROIs is likely a part of, with that ROI."""
    organs = [(standard, name) for standard, ways in drawing.candidates(names).items() for name in ways[0]]
    return organs + [
        (read.kind, name)
        for name, read in drawing.targets(names).items()
        if read.evidence <= Evidence.TYPED and read.kind in STANDARD
    ]


def _lost(drawing: Drawing, chosen: Mapping[str, list[str]]) -> dict[str, str]:
    """The standard structures of which a part could not be read."""
    parts = [pair for pair in _parts(drawing, [*drawing.structures, *drawing.faults]) if pair[0] not in chosen]
    parts += [(standard, name) for standard, own in chosen.items() for name in own]
    return {standard: f"'{name}' {drawing.faults[name]}" for standard, name in parts if name in drawing.faults}


def _whole_one(standard: str, ways: list[list[str]], drawn: Mapping[str, Structure]) -> tuple[list[str], list[str]]:
    """The first way to make an organ, unless another shows that it is incomplete; and a warning if so."""
    best, *others = ways
    if standard == "Body" or not others:
        return best, []
    own = algebra.union([drawn[name] for name in best])
    for way in others:
        other = algebra.union([drawn[name] for name in way])
        # The canal is wider than the cord, so only their lengths compare.
        share = own.length_mm / other.length_mm if standard == "SpinalCord" else own.volume_cc / other.volume_cc
        if share < (0.5 if standard == "SpinalCord" else 0.95):
            return way, [
                f"{quoted(best)} cover(s) only {share:.0%} of {quoted(way)}, so that is used as {standard}. "
                f"To choose otherwise, give --structure {standard}=NAME."
            ]
    return best, []
