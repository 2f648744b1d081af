"""A structure set as it applies to one image: without what the user leaves out, or what was drawn on another."""

from collections import Counter
from dataclasses import replace
from typing import Any

from rtocl._runtime.shell import quote
from rtocl.errors import InputError, located
from rtocl.io.dicom.contours import StructureSet
from rtocl.io.dicom.selection import Selection
from rtocl.patient.anatomy import Anatomy, Drawing, standardise
from rtocl.patient.levels import LevelEvidence
from rtocl.patient.names import quoted, resolve_choices, spelling


def read_drawing(
    drawn: StructureSet, chosen: Selection, frame: str, slice_mm: float | None = None
) -> tuple[Drawing, list[str]]:
    """The ROIs, and warnings. `frame` is the frame of reference of the CT or the dose."""
    names, chosen = [roi.name for roi in drawn.rois], _as_shown(chosen, drawn)
    ignored = {text: spelling(text, names) for text in chosen.ignore}
    warnings = [*drawn.warnings]
    if unknown := [text for text, name in ignored.items() if name is None]:
        warnings.append(f"There is no structure {quoted(unknown)} to ignore.")
    if known := [name for name in ignored.values() if name]:
        warnings.append(f"Left out with --ignore: {quoted(known)}.")
    rois = [roi for roi in drawn.rois if roi.name not in known]
    faults = {
        roi.name: f"{roi.fault}. Export axial contours, or leave it out with --ignore {quote(roi.name)}."
        for roi in rois
        if roi.fault
    }
    foreign = _of_other_frames(drawn, frame, known)
    if foreign and "frame" in chosen.accepted:
        warnings.append(
            f"{quoted(foreign)} was drawn in another frame of reference. This was accepted with --accept frame."
        )
        foreign = []
    elif foreign:
        finding = "was drawn in another frame of reference, as on another image set"
        remedy = "If its coordinates hold here too, add --accept frame."
        with located(drawn.file.name):
            if wanted := [n for own in resolve_choices(chosen.structures, names).values() for n in own if n in foreign]:
                raise InputError(f"'{wanted[0]}' {finding}. {remedy}")
        warnings.append(f"{quoted(foreign)} {finding}, and is left out. {remedy}")
    structures = drawn.structures(slice_mm, {*known, *foreign})
    return Drawing(structures, {roi.name: roi.kind for roi in rois}, faults, foreign), warnings


def read_anatomy(drawn: StructureSet, drawing: Drawing, chosen: Selection, evidence: LevelEvidence | None) -> Anatomy:
    with located(drawn.file.name):
        return standardise(drawing, _as_shown(chosen, drawn).structures, chosen.accepted, evidence)


def _as_shown(chosen: Selection, drawn: StructureSet) -> Selection:
    """A structure whose name holds an identifier may be chosen by the name that its file has."""

    def shown(names: Any) -> Any:
        return drawn.file.shown(names, is_structure=True) if isinstance(names, str) else list(map(shown, names))

    structures = chosen.structures and {name: shown(own) for name, own in chosen.structures.items()}
    return replace(chosen, structures=structures, ignore=shown(chosen.ignore))


def _of_other_frames(drawn: StructureSet, frame: str, ignored: list[str]) -> list[str]:
    """Where no ROI is in the image's frame, that of most ROIs stands for it. The set as a whole is checked apart."""
    rois = [roi for roi in drawn.rois if roi.rings and roi.frame and roi.name not in ignored]
    counts = Counter(roi.frame for roi in rois)
    if frame not in counts:
        frame = next((each for each, count in counts.items() if 2 * count > len(rois)), "")
    return [roi.name for roi in rois if frame and roi.frame != frame]


def different_patients(*patient_ids: str) -> bool:
    """Whether they differ by more than case, spaces and leading zeros."""
    return len({"".join(each.split()).casefold().lstrip("0") for each in patient_ids} - {""}) > 1
