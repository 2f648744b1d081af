"""Which ROIs make the GTV and the PTV. Names and types propose, and the contours decide what belongs together."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import combinations

import numpy as np
import shapely

from rtocl._runtime.shell import quote
from rtocl.patient import algebra
from rtocl.patient.names import quoted
from rtocl.patient.structure import Slab, Structure
from rtocl.patient.target_names import Evidence, TargetName

_KINDS = ("GTV", "iGTV", "ITV", "CTV", "PTV")
# Two versions of one target, as from PET and from CT, differ by less than this.
_VERSION_MM = 10.0
# An ROI of an unclear name that is larger than this is an organ.
_LARGEST_UNCLEAR_CC = 800.0


@dataclass
class Targets:
    """What becomes of every ROI that is named or typed as a target.

    Attributes:
        parts: For each kind, the ROIs that are united.
        likely: All that are taken for targets, even where the user has yet to choose among them.
        levels: The PTVs, or without any the CTVs, that a prescription may give doses of their own.
        unsettled: For a kind that the user has to choose, the cause and the remedy.
        unplannable: What the user has to settle before a plan, though a dose can be measured without it.
    """

    parts: dict[str, list[str]] = field(default_factory=dict)
    likely: list[str] = field(default_factory=list)
    levels: dict[str, TargetName] = field(default_factory=dict)
    set_aside: list[str] = field(default_factory=list)
    unsettled: dict[str, str] = field(default_factory=dict)
    unplannable: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    @property
    def clinical(self) -> list[str]:
        """The ROIs that already hold the margin for microscopic disease or for motion."""
        return [*self.parts.get("ITV", ()), *self.parts.get("CTV", ())]


def choose_targets(
    drawn: Mapping[str, Structure], named: Mapping[str, TargetName], chosen: Mapping[str, list[str]]
) -> Targets:
    """`chosen` are the user's choices. Each replaces the guess for its kind."""
    targets, taken = Targets(), {part for parts in chosen.values() for part in parts}
    for kind in _KINDS:
        own = {name: each for name, each in named.items() if each.kind == kind and name not in taken}
        if kind in chosen:
            targets.parts[kind] = chosen[kind]
            targets.likely += chosen[kind]
            targets.set_aside += own
        elif own:
            _guess(kind, own, drawn, targets)
    if "GTV" in chosen:
        _set_aside_other_lesions(targets, drawn, chosen)
    _find_stand_in(targets)
    if "PTV" in targets.parts:
        _check_covered(targets, drawn, chosen)
    elif "PTV" not in targets.unsettled:
        targets.unplannable += [targets.unsettled[kind] for kind in ("iGTV", "ITV", "CTV") if kind in targets.unsettled]
        if questions := _several_levels("CTV", {name: named.get(name) for name in targets.clinical}, chosen):
            targets.levels = {name: named[name] for name in targets.clinical if name in named}
            targets.unsettled["PTV"] = questions[0]
    if "PTV" not in targets.unsettled:
        gross = {name: named.get(name) for name in targets.parts.get("GTV", ())}
        targets.unplannable += _several_levels("GTV", gross, chosen)
    _check_whole(targets, drawn)
    if targets.set_aside:
        targets.warnings.append(
            f"Set aside, though named or typed as targets: {quoted(targets.set_aside)}. To use one, list it with the "
            "other parts of its target, as in --structure GTV=NAME or --structure PTV=NAME."
        )
    return targets


def _guess(kind: str, named: Mapping[str, TargetName], drawn: Mapping[str, Structure], targets: Targets) -> None:
    def with_evidence(*wanted: Evidence) -> list[str]:
        return [name for name, each in named.items() if each.evidence in wanted]

    likely = with_evidence(Evidence.PLAIN, Evidence.SUFFIXED, Evidence.TYPED) or with_evidence(Evidence.LAST_RESORT)
    targets.likely += likely
    used: list[str] = []
    for evidence in sorted({named[name].evidence for name in likely}):
        used += [name for name in with_evidence(evidence) if not _is_version(drawn[name], [drawn[n] for n in used])]
    questions = [
        *_rival_versions(kind, used, named, drawn),
        *_unclear(kind, with_evidence(Evidence.UNCLEAR), used, drawn),
    ]
    if kind == "PTV":
        questions = [*_several_levels(kind, {name: named[name] for name in likely}, ()), *questions]
        questions += _nested(used, named, drawn)
        targets.levels = {name: named[name] for name in (likely if questions else used)}
    if questions:
        targets.unsettled[kind] = questions[0]
        return
    if used:
        targets.parts[kind] = [name for name in named if name in used]
    targets.set_aside += [name for name in named if name not in used and _is_small_or_named(named[name], drawn[name])]


def _is_small_or_named(name: TargetName, structure: Structure) -> bool:
    return name.evidence != Evidence.UNCLEAR or structure.volume_cc < _LARGEST_UNCLEAR_CC


def _is_version(structure: Structure, others: Sequence[Structure]) -> bool:
    """Whether a structure outlines again what the others do, and reaches nowhere else."""
    if not others:
        return False
    return _overlap(structure, whole := algebra.union(others)) > 0.5 and (
        algebra.share_within(structure, whole, _VERSION_MM) > 0.95
    )


def _overlap(a: Structure, b: Structure) -> float:
    """The share of the smaller that lies within the larger."""
    return algebra.share_within(a, b) if a.volume_cc < b.volume_cc else algebra.share_within(b, a)


def _choose(kind: str, names: Sequence[str]) -> str:
    option = "GTV" if kind == "iGTV" else kind
    return f"Choose with --structure {option}=NAME, such as '{names[0]}'. Repeat the option to unite several."


def _several_levels(kind: str, named: Mapping[str, TargetName | None], chosen: Collection[str]) -> list[str]:
    levels = {each.level for each in named.values() if each}
    # A part without a dose in its name goes with the one dose that there is, but not with a boost.
    differ = len(levels - {""}) > 1 or (len(levels) > 1 and bool(levels & {"boost", "high", "low"}))
    if kind in chosen or not differ:
        return []
    return [
        f"The structures {quoted(named)} look like targets of different doses, and are not merged. "
        + _choose(kind, list(named))
        + (
            " To plan for them all, give each its dose with rtocl plan's --prescription NAME=GY."
            if kind != "GTV"
            else ""
        )
    ]


def _rival_versions(
    kind: str, used: Sequence[str], named: Mapping[str, TargetName], drawn: Mapping[str, Structure]
) -> list[str]:
    """Such as GTV_CT and GTV_PET, or two observers' contours. A part within its total is no rival."""
    return [
        f"'{a}' and '{b}' are two different outlines of one target. {_choose(kind, [a, b])}"
        for a, b in combinations(used, 2)
        if named[a].evidence == named[b].evidence != Evidence.PLAIN and 0.5 < _overlap(drawn[a], drawn[b]) < 0.95
    ]


def _unclear(kind: str, names: Sequence[str], used: Sequence[str], drawn: Mapping[str, Structure]) -> list[str]:
    return [
        f"'{name}' may be a {kind}, or an organ without it. List it among the parts of --structure "
        f"{kind.removeprefix('i')}=NAME, or leave it out with --ignore {quote(name)}."
        for name in names
        if drawn[name].volume_cc < _LARGEST_UNCLEAR_CC and not _is_version(drawn[name], [drawn[n] for n in used])
    ]


def _nested(used: Sequence[str], named: Mapping[str, TargetName], drawn: Mapping[str, Structure]) -> list[str]:
    """One PTV well within another is usually a boost, unless the larger is the total of its parts."""
    for outer in used:
        inner = [n for n in used if n != outer and algebra.share_within(drawn[n], drawn[outer]) > 0.95]
        one_dose = all(named[name].level and named[name].level == named[outer].level for name in inner)
        if one_dose or any(named[name].is_part for name in inner):
            continue
        if algebra.share_within(drawn[outer], algebra.union([drawn[name] for name in inner])) < 0.75:
            return [
                f"'{inner[0]}' lies within '{outer}', as a boost does, so the two are not merged. "
                + _choose("PTV", [outer])
            ]
    return []


def _set_aside_other_lesions(targets: Targets, drawn: Mapping[str, Structure], chosen: Mapping[str, list[str]]) -> None:
    """A GTV that the user has left out must not come back through its CTV."""
    gross = algebra.union([drawn[name] for name in chosen["GTV"]])
    for kind in ("iGTV", "ITV", "CTV"):
        if kind in targets.parts and kind not in chosen:
            apart = [name for name in targets.parts[kind] if _overlap(drawn[name], gross) < 0.05]
            targets.set_aside += apart
            targets.parts[kind] = [name for name in targets.parts[kind] if name not in apart]


def _find_stand_in(targets: Targets) -> None:
    """Without a GTV, the tightest outline of the tumour takes its place."""
    for kind in ("GTV", "iGTV", "ITV", "CTV"):
        if kind in targets.unsettled:
            targets.unsettled.setdefault(
                "GTV", targets.unsettled[kind].replace(f"--structure {kind}", "--structure GTV")
            )
            return
        if parts := targets.parts.get(kind):
            if kind != "GTV":
                targets.parts["GTV"] = parts
                targets.warnings.append(
                    f"No GTV is drawn, so {quoted(parts)} is used as GTV. It is larger than the tumour, which raises "
                    "gtv_cc and lowers the dose in Lungs-GTV."
                )
            return


def _check_covered(targets: Targets, drawn: Mapping[str, Structure], chosen: Collection[str]) -> None:
    """Beamlets cover the PTV and the GTV. Any other target is treated only as far as it lies within them."""
    ptv, gross = algebra.union([drawn[name] for name in targets.parts["PTV"]]), targets.parts.get("GTV", [])
    for name in dict.fromkeys([*gross, *targets.parts.get("iGTV", ()), *targets.clinical]):
        outside = 1 - algebra.share_within(drawn[name], ptv)
        finding = f"{outside:.0%} of '{name}' lies outside the PTV"
        if outside < 0.05:
            if name not in gross:
                targets.notes.append(f"'{name}' lies within the PTV, and is treated with it.")
        elif name in gross:
            targets.warnings.append(f"{finding}. A plan treats that part as GTV, without a margin.")
        elif outside < 0.5 or "PTV" in chosen:
            targets.warnings.append(f"{finding}, and a plan does not aim at that part.")
        else:
            targets.unplannable.append(
                f"{finding}, and would not be treated. List it among the parts of --structure PTV=NAME, or leave it "
                f"out with --ignore {quote(name)}."
            )


def _check_whole(targets: Targets, drawn: Mapping[str, Structure]) -> None:
    """A GTV that stops at its widest, or at a flat side, while the volumes around it go on has lost a part."""
    around = [drawn[name] for name in (*targets.clinical, *targets.parts.get("PTV", ()))]
    if not (around and (parts := targets.parts.get("GTV"))):
        return
    slabs = algebra.union([drawn[name] for name in parts]).slabs
    widest = max(slab.outline.area for slab in slabs)
    for end, beyond_mm in ((slabs[0], -30), (slabs[-1], 30)):
        further = (each.section(end.z_mm + beyond_mm).intersection(end.outline).area for each in around)
        if end.outline.area > 0.5 * widest and max(further) > 0.5 * end.outline.area:
            targets.warnings.append(
                f"GTV ends abruptly at z = {end.z_mm:.1f} mm, though its CTV or PTV goes on. Check that it is whole."
            )
    if sum(_has_cut_side(slab, around) for slab in slabs) >= max(3, 0.3 * len(slabs)):
        targets.warnings.append("GTV has a flat side, beyond which its CTV or PTV goes on. Check that it is whole.")


def _has_cut_side(slab: Slab, around: Sequence[Structure]) -> bool:
    """Whether an outline has a straight edge of 15 mm or more, with the other volumes still there 25 mm beyond it."""
    largest = max(shapely.get_parts(slab.outline), key=lambda part: part.area)
    points = shapely.get_coordinates(shapely.orient_polygons(largest.simplify(0.05)).exterior)
    edges = np.diff(points, axis=0)
    longest = int(np.hypot(*edges.T).argmax())
    if (length_mm := np.hypot(*edges[longest])) < 15:
        return False
    outwards = edges[longest, ::-1] * (1, -1) / length_mm
    beyond = points[longest] + edges[longest] / 2 + 25 * outwards
    return any(shapely.contains_xy(each.section(slab.z_mm), *beyond) for each in around)
