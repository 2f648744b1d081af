"""The dose of a course: which of an export's doses make it, and whether their sum is whole and holds nothing twice."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

from rtocl._runtime.arrays import Floats
from rtocl.errors import InputError, located
from rtocl.evaluation.phases import Fractionation, fractionate
from rtocl.evaluation.prescribed import Stated
from rtocl.evaluation.treatment import NO_WHOLE_COURSE
from rtocl.io.dicom.doses import total
from rtocl.io.dicom.export import Export, choose
from rtocl.io.dicom.phases import parts_of, why_rivals
from rtocl.io.dicom.plan_doses import SESSION_PARTS, PlanDose, fingerprints, is_same
from rtocl.io.dicom.plan_facts import REST_NOTE, PlanFacts
from rtocl.io.dicom.selection import Selection
from rtocl.io.dicom.stated_doses import Reading, course_totals, readings
from rtocl.patient.acceptance import ask
from rtocl.patient.grid import Image

# The search for a dose that is the sum of others tries every subset of so many.
_MOST_COMPARED = 10


@dataclass(frozen=True, eq=False)
class Course:
    """`doses` are those that are summed, of all the `listed` doses and `plans` of an export."""

    doses: Sequence[PlanDose]
    listed: Sequence[PlanDose]
    plans: Sequence[PlanFacts]
    chosen: Selection

    @classmethod
    def of(cls, export: Export, chosen: Selection) -> "Course":
        """The doses that the user chose. Otherwise the only one, or the one that holds all the others."""
        export.found.need("RTDOSE", "dose", "Export the RT Dose too, or make a plan with rtocl plan.")
        listed, subject = export.doses, export.subject("doses")
        wanted = [each for each in chosen.doses if str(each).strip().lower() != "all"]
        if len(wanted) == len(chosen.doses) > 0:
            doses = list(dict.fromkeys(choose(listed, each, subject, "--rtdose") for each in wanted))
        elif len(doses := _distinct(listed)) > 1 and not chosen.doses:
            options = "".join(f"\n  {number}: {dose}" for number, dose in enumerate(listed, start=1))
            raise InputError(
                f"{subject.format('are several')}. If they are the phases of one course, sum them with --rtdose all. "
                f"Otherwise choose with --rtdose NUMBER:{options}"
            )
        return cls(doses, listed, export.plans, chosen)

    def number(self, dose: PlanDose) -> int:
        return self.listed.index(dose) + 1

    @property
    def file_name(self) -> str:
        return self.doses[0].first.file.name

    @property
    def fractions(self) -> int | None:
        return self.fractionation.fractions

    @property
    def image(self) -> Image:
        return self.fractionation.dose

    @property
    def own_plans(self) -> list[PlanFacts]:
        """Those of the summed doses."""
        return list({plan.uid: plan for dose in self.doses for plan in dose.plans}.values())

    @property
    def modality(self) -> str:
        """That of the plans or, without any, what the dose refers to or what its type suggests."""
        known = [dose.is_ion for dose in self.doses if dose.is_ion is not None]
        is_ion = any(known) if self.own_plans or any(known) else self.doses[0].first.dose_type == "EFFECTIVE"
        return "proton" if is_ion else "photon"

    @property
    def dose_type(self) -> str:
        if self.modality == "proton":
            return "PHYSICAL" if self._lacks_rbe else "EFFECTIVE"
        return "EFFECTIVE" if any(dose.first.dose_type == "EFFECTIVE" for dose in self.doses) else "PHYSICAL"

    @property
    def _lacks_rbe(self) -> bool:
        is_physical = any(dose.is_ion and dose.first.dose_type == "PHYSICAL" for dose in self.doses)
        return is_physical and self.chosen.dose_scale is None

    @cached_property
    def fractionation(self) -> Fractionation:
        files = [each.file for dose in self.doses for each in dose.files]
        factors = [factor for dose in self.doses for factor in dose.factors(self.chosen.dose_scale)]
        whole, counts = total(files, factors), [count for dose in self.doses for count in dose.phases]
        if len(counts) == 1 or not all(counts):
            return Fractionation(whole, counts[0] if all(counts) else None)
        parts = [
            part
            for dose in self.doses
            for each in self._finest(dose)
            for part in parts_of(each, whole.grid, self.chosen.dose_scale)
        ]
        are_concurrent = any(a.relation(b) == "CONCURRENT" for a, b in combinations(self.own_plans, 2))
        return fractionate(whole, parts, self.chosen.fractions, are_concurrent=are_concurrent)

    def _finest(self, dose: PlanDose) -> list[PlanDose]:
        """A sum of phases is split by their own doses, where the export has them all."""
        if len(dose.phases) == 1:
            return [dose]
        for part in dose.parts:
            if part.phases == dose.phases and is_same(*fingerprints([dose, part])):
                return [part]
        summands = sorted(_summands(dose, self._prints), key=self.number)
        counts = [count for each in summands for count in each.phases]
        return summands if sorted(counts) == sorted(dose.phases) else [dose]

    @property
    def stated(self) -> Stated | None:
        """What the plans of all the summed doses say that the target gets."""
        if any(
            dose.kind == "RECORD" or len(dose.plans) < len(dose.first.plans)
            for dose in self.doses
            if not dose.first.overview
        ):
            return None
        plans = [plan for plan in self.own_plans if plan.is_for_treatment] or self.own_plans
        overviews = [gy for dose in self.doses if not dose.plans for _, gy in dose.first.overview or [(0, None)]]
        by_beams: list[list[Reading]] = [[(gy,)] if (gy := plan.beam_dose_gy) else [] for plan in plans]
        by_overviews: list[list[Reading]] = [[(gy,)] if gy else [] for gy in overviews]
        by_references = [list(readings(plan)) for plan in plans]
        for each_plan, is_prescription in ((by_references, True), (by_beams, False)):
            if all(stated := [*each_plan, *by_overviews]):
                return Stated(course_totals(stated), self.fractions, is_prescription)
        return None

    @property
    def notes(self) -> list[str]:
        notes = [f"Dose {self.number(dose)}: {dose.description}." for dose in self.doses]
        if any(dose.is_guessed for dose in self.doses):
            notes.append("The dose's reference to its plan is broken. The only plan there is taken for it.")
        if self.chosen.dose_scale is not None:
            notes.append(f"The dose is multiplied by {self.chosen.dose_scale:g}.")
        return notes

    def check(self, *, needs_course: bool = True) -> list[str]:
        """Refuse a sum that is known to be wrong, and warn of all that is left out or may be misread.

        Args:
            needs_course: Whether the dose has to be that of the whole course, as for a risk.
        """
        accepted = self.chosen.accepted
        with located(self.file_name):
            warnings = [warning for dose in self.doses for warning in dose.check_parts(accepted)]
            frames = {each.file.text("FrameOfReferenceUID") for dose in self.doses for each in dose.files} - {""}
            if len(frames) > 1:
                finding = "The doses to be summed are in different frames of reference."
                warnings.append(ask("frame", accepted, finding, "Choose one with --rtdose NUMBER."))
            warnings += [*self._repeats(), *self._sessions(needs_course), *self._dose_types()]
        warnings += [f"{NO_WHOLE_COURSE} It says: {text}" for text in self._rest_notes]
        warnings += [f"The plan '{plan.label}' is marked as rejected." for plan in self.own_plans if plan.is_rejected]
        return list(dict.fromkeys([*warnings, *self._left_out(), *self.plans_without_dose]))

    @property
    def _rest_notes(self) -> list[str]:
        """Those of rtocl's own doses, unless another dose is added to them."""
        texts = [dose.first.file.text("DoseComment") for dose in self.doses]
        return [text for text in texts if len(texts) == 1 and text.startswith(REST_NOTE.partition("{")[0])]

    @property
    def gaps(self) -> list[str]:
        """Why the dose may be less than that of the whole course. `check` warns of each at length."""
        scale, gaps = self.chosen.dose_scale, []
        if any(dose.check_parts({"parts"}) for dose in self.doses):
            gaps.append("it may be only a part of its plan's")
        if any(not dose.is_empty for dose in self._unused):
            gaps.append("another dose is left out")
        if self.plans_without_dose:
            gaps.append("another plan has no dose here")
        if self._rest_notes:
            gaps.append("it lacks the fractions that were given before")
        if self._lacks_rbe:
            gaps.append("it lacks the RBE")
        if scale is None and any(dose.session_factors is None for dose in self.doses):
            gaps.append("it is of one session")
        return gaps

    @cached_property
    def _prints(self) -> dict[PlanDose, Floats]:
        compared = [*self.doses, *(dose for dose in self.listed if dose not in self.doses and not dose.is_empty)]
        return dict(zip(compared, fingerprints(compared), strict=True))

    def _repeats(self) -> list[str]:
        warnings = []
        for a, b in combinations([dose for dose in self.doses if not dose.is_empty] if len(self.doses) > 1 else [], 2):
            a, b = sorted((a, b), key=lambda dose: -dose.peak_gy)
            pair, linked = f"Doses {self.number(a)} and {self.number(b)}", bool(a.first.plans and b.first.plans)
            # Two phases under one plan's UID, as an anonymiser leaves them, differ far more than two versions do.
            two_phases = (
                a.kind == b.kind == "PLAN" and a.first.dose_type == b.first.dose_type and b.peak_gy < 0.75 * a.peak_gy
            )
            if b in _summands(a, self._prints):
                finding = f"Dose {self.number(a)} is a sum that already holds dose {self.number(b)}."
            elif a.overlaps(b) and not two_phases:
                finding = f"{pair} are, whole or in part, of the same plan."
            elif is_same(self._prints[a], self._prints[b]) and not linked:
                finding = f"{pair} are the same."
            elif (
                a.kind == "MULTI_PLAN"
                and not (linked and len(a.first.plans) > 1)
                and _could_hold(self._prints[a], self._prints[b])
            ):
                finding = f"Dose {self.number(a)} is a sum of plans, which may hold dose {self.number(b)}."
            elif why := not a.overlaps(b) and why_rivals(a, b, self._prints[a], self._prints[b]):
                first, second = sorted(map(self.number, (a, b)))
                finding = f"Doses {first} and {second} look like two plans for the same course: {why}."
                remedy = (
                    f"Give the one that was delivered, as in --rtdose {self.number(a)}. If each was given in part, "
                    "export each for the fractions that it was given."
                )
                warnings.append(ask("parts", self.chosen.accepted, finding, remedy))
                continue
            else:
                if a.overlaps(b) or is_same(self._prints[a], self._prints[b]):
                    warnings.append(f"{pair} are alike, or refer to one plan. Check that both were delivered.")
                continue
            remedy = f"Their sum would count it twice. Give --rtdose {self.number(a)} alone."
            warnings.append(ask("parts", self.chosen.accepted, finding, remedy))
        return warnings

    def _sessions(self, needs_course: bool) -> list[str]:
        warnings = []
        for dose in self.doses:
            if dose.kind not in SESSION_PARTS or self.chosen.dose_scale is not None:
                continue
            finding, remedy = f"The dose is of one session ({dose.kind})", "Give their number with --dose-scale N."
            if dose.session_factors is None and needs_course:
                warnings.append(
                    ask("prescription", self.chosen.accepted, f"{finding}, and no plan gives the fractions.", remedy)
                )
            elif dose.session_factors is None or max(dose.session_factors) == 1:
                warnings.append(f"{finding}, and is used as it is.")
            else:
                warnings.append(f"{finding}, and is multiplied by the plan's {max(dose.session_factors)} fractions.")
        return warnings

    def _dose_types(self) -> list[str]:
        warnings = []
        for dose in self.doses:
            if dose.is_ion and dose.first.dose_type == "PHYSICAL" and self.chosen.dose_scale is None:
                warnings.append(
                    "This ion dose is physical: it lacks the RBE that risk models assume. It is used as it is. For "
                    "protons, --dose-scale 1.1 applies the usual one."
                )
            elif dose.first.dose_type not in ("PHYSICAL", "") and not (
                dose.is_ion and dose.first.dose_type == "EFFECTIVE"
            ):
                warnings.append(
                    f"This dose is marked {dose.first.dose_type}, and is not known to be of ions. It may be BED or "
                    "EQD2, and not physical dose. It is used as it is."
                )
        return warnings

    @property
    def _unused(self) -> list[PlanDose]:
        """The doses that are not summed, and that no summed one holds or stands in for."""

        def is_held(dose: PlanDose, own: PlanDose) -> bool:
            return own.overlaps(dose) or dose in _summands(own, self._prints, least=1)

        others = (dose for dose in self.listed if dose not in self.doses)
        return [dose for dose in others if dose.is_empty or not any(is_held(dose, own) for own in self.doses)]

    def _left_out(self) -> list[str]:
        return [
            f"Dose {self.number(dose)} holds only zeros or a difference, and is passed over."
            if dose.is_empty
            else f"Dose {self.number(dose)} ({dose.description}) is left out. If it is a phase of this course, "
            f"add --rtdose {self.number(dose)}."
            for dose in self._unused
        ]

    @property
    def plans_without_dose(self) -> list[str]:
        doses = [dose for dose in self.listed if dose in self.doses or not dose.is_empty]
        claimed = {plan.uid for dose in doses for plan in dose.plans}
        free = {
            plan.uid: plan
            for plan in self.plans
            if plan.is_for_treatment and plan.uid not in claimed and not plan.is_rejected
            if not any(plan.relation(own) == "ALTERNATIVE" for own in self.own_plans)
        }
        # A dose with a broken reference may be that of any of them.
        unplaced = sum(max(len(dose.first.plans), 1) - len(dose.plans) for dose in doses)
        if len(free) <= unplaced:
            return []
        names = " and ".join(f"'{plan.label}'" for plan in free.values())
        subject = f"Not all of the plans {names} have a" if unplaced else f"The plan {names} has no"
        return [f"{subject} dose here. If it was delivered too, as a boost is, export its dose: the result lacks it."]


def _distinct(listed: Sequence[PlanDose]) -> list[PlanDose]:
    """The doses without those that are empty, or that another holds."""
    if len(listed) == 1:
        return list(listed)
    usable = [dose for dose in listed if not dose.is_empty] or list(listed[:1])
    left = [
        dose for dose in usable if not any(other.supersedes(dose) for other in usable if other is not dose)
    ] or usable
    if len(left) > 1:
        prints = dict(zip(left, fingerprints(left), strict=True))
        # A sum of plans holds several. The sum of a plan's beams is one entry of the list.
        held = {part for dose in left if dose.is_whole for part in _summands(dose, prints)}
        held |= {b for a in left for b in left if a.is_whole and not b.is_whole and is_same(prints[a], prints[b])}
        left = [dose for dose in left if dose not in held]
    return left


def _summands(dose: PlanDose, prints: dict[PlanDose, Floats], least: int = 2) -> set[PlanDose]:
    """The other doses that, in some number, add up to this one."""
    others = [each for each in prints if each is not dose][:_MOST_COMPARED]
    subsets = (subset for size in range(least, len(others) + 1) for subset in combinations(others, size))
    return {
        part
        for subset in subsets
        if is_same(prints[dose], sum((prints[e] for e in subset), 0 * prints[dose]))
        for part in subset
    }


def _could_hold(whole: Floats, part: Floats) -> bool:
    return bool((part > whole + 0.03 * whole.max()).mean() < 0.01)
