"""Fitting a protocol to a patient. The result has every dose in Gy, and names only structures that the patient has."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import replace

from rtocl._runtime.shell import quote
from rtocl.errors import InputError, located
from rtocl.evaluation.fractionation import check_fractions
from rtocl.evaluation.metrics import Feature, Metric
from rtocl.patient import algebra
from rtocl.patient.levels import unchecked_levels
from rtocl.patient.names import is_target, quoted, spelling, standard_spelling, why_missing
from rtocl.patient.patient import Patient
from rtocl.patient.target_names import Evidence, read_target
from rtocl.protocol.checks import check_goals_fit
from rtocl.protocol.default_objective import default_terms
from rtocl.protocol.expressions import evaluate, names_in
from rtocl.protocol.goals import Goal
from rtocl.protocol.prescription import Levels, Prescription, choose_levels, with_level_ptvs
from rtocl.protocol.protocol import Protocol, Term

_HOT_SPOT_UNDER_ERRORS = 1.15
_LEAST_FRACTION_GY = 0.1


def tailor(
    protocol: Protocol, patient: Patient, prescription: Prescription | None = None, fractions: int | None = None
) -> tuple[Protocol, Patient, list[str]]:
    """The protocol, the patient with the structures that it derives, and warnings."""
    patient = with_level_ptvs(patient, protocol.ctv_margin_mm)
    levels = choose_levels(protocol, patient, prescription)
    warnings = [*levels.warnings, *_fraction_warnings(protocol, levels, fractions)]
    warnings += _united_warnings(protocol, patient, levels, prescription)
    states_doses = bool(protocol.prescription) or not protocol.targets or prescription is not None
    protocol = _prescribed(protocol, levels, states_doses=states_doses or levels.ptvs != ("PTV",))
    protocol = replace(protocol, fractions=fractions or protocol.fractions, states_fractions=True)
    patient = _with_derived(protocol, _with_ptv(protocol, patient, levels))
    protocol, dropped = _for_structures(protocol, patient)
    protocol, untreated = _with_gross_tumour(protocol, patient, levels)
    if protocol.prescription:
        protocol, patient = _with_robustness(*_without_boosts(protocol, patient))
        protocol = replace(
            protocol, terms=_every_target_wanted(protocol) or default_terms(protocol, patient.structures)
        )
    aimed = [*protocol.targets, *([] if protocol.prescription else ["PTV", "GTV"])]
    patient = replace(patient, targets=tuple(name for name in dict.fromkeys(aimed) if name in patient.structures))
    return protocol, patient, [*warnings, *dropped, *untreated, *check_goals_fit(protocol)]


def _fraction_warnings(protocol: Protocol, levels: Levels, fractions: int | None) -> list[str]:
    check_fractions(fractions)
    highest, count = max(levels.doses.values()), fractions or protocol.fractions
    if highest < _LEAST_FRACTION_GY * count:
        raise InputError(
            f"{highest:g} Gy in {count} fractions are {highest / count:.2g} Gy each. Prescribe the dose of the whole "
            "course, or give its --fractions."
        )
    if fractions is not None:
        return []
    each = f"{protocol.fractions} fractions of {highest / protocol.fractions:.3g} Gy"
    if not protocol.states_fractions:
        return [f"The protocol gives no number of fractions, so {each} are assumed. Give --fractions N."]
    if protocol.targets and abs(highest / protocol.prescription_gy - 1) > 0.02:
        return [f"The dose is not the protocol's, but its number of fractions is kept: {each}. Give --fractions N."]
    return []


def _united_warnings(protocol: Protocol, patient: Patient, levels: Levels, given: Prescription | None) -> list[str]:
    """Where a site usually has several dose levels, numbered PTVs are asked about."""
    is_united = "PTV" in levels.doses and "PTV" in patient.origins
    if not (is_united and (names := unchecked_levels(patient.levels, patient.likely_targets))):
        return []
    finding = f"{quoted(names)} touch each other, as dose levels do, and no name, plan or dose gives their doses."
    remedy = f"If they differ, give each its own, as in --prescription {quote(names[0] + '=GY')}."
    if (
        protocol.levels_from_names
        and given is None
        and len({re.sub(r"[\d\W_]", "", name.lower()) for name in names}) == 1
    ):
        raise InputError(f"{finding} {remedy} For one dose in all, give --prescription {levels.doses['PTV']:g}.")
    return [f"{finding} All get {levels.doses['PTV']:g} Gy. {remedy}"]


def _prescribed(protocol: Protocol, levels: Levels, *, states_doses: bool) -> Protocol:
    """With these doses, in Gy throughout, and with what is asked of "PTV" asked of each of its levels."""
    before, after = protocol.targets, replace(protocol, prescription=levels.doses)

    def names(name: str) -> tuple[str, ...]:
        return levels.ptvs if name == "PTV" else (spelling(name, levels.doses) or name,)

    def goals(given: Iterable[Goal]) -> tuple[Goal, ...]:
        return tuple(
            goal.on(name).in_gy(after.dose_of(name)) for goal in given for name in names(goal.feature.structure)
        )

    def terms(term: Term) -> Iterator[Term]:
        if term.kind == "conformity" and len(names(term.structure)) > 1:
            yield term  # around all levels together
            return
        for name in names(term.structure):
            dose = term.dose_percent * after.dose_of(name) / 100 or term.dose_gy
            if term.wants_dose and not term.dose_percent and term.structure in before:
                dose *= after.dose_of(name) / before[term.structure]
            kind = "target" if term.kind == "fidelity" and len(names(term.structure)) > 1 else term.kind
            weight = term.weight / len(names(term.structure))
            yield replace(term, kind=kind, structure=name, weight=weight, dose_gy=round(dose, 4), dose_percent=0.0)

    return replace(
        protocol,
        prescription=levels.doses if states_doses else {},
        goals=goals(protocol.goals),
        soft_goals=goals(protocol.soft_goals),
        robustness=goals(protocol.robustness),
        terms=tuple(each for term in protocol.terms for each in terms(term)),
    )


def _with_ptv(protocol: Protocol, patient: Patient, levels: Levels) -> Patient:
    """With a PTV, where one is needed and none is drawn. Of several levels it is their union."""
    read = [name for expression in protocol.derived.values() for name in names_in(expression)]
    is_used = any(re.search(r"(^|-)PTV$", standard_spelling(name)) for name in (*protocol.structures, *read))
    if "PTV" in protocol.derived or "PTV" in patient.origins:
        return patient
    if levels.ptvs != ("PTV",):
        whole = algebra.union([patient.structure(name) for name in levels.ptvs])
        return patient.with_structure("PTV", whole, f"derived: {' + '.join(levels.ptvs)}") if is_used else patient
    can_grow = "GTV" in patient.structures and not patient.levels
    if is_used or (can_grow and not protocol.prescription):
        return patient.with_ptv(protocol.ptv_margin_mm, protocol.ctv_margin_mm)
    return patient


def _with_derived(protocol: Protocol, patient: Patient) -> Patient:
    for name, expression in protocol.derived.items():
        absent = [part for part in names_in(expression) if part not in patient.structures]
        if absent and (name in protocol.optional or all(part in protocol.optional for part in absent)):
            continue
        with located(f"The structure {name} of the protocol '{protocol.name}'"):
            if (structure := evaluate(expression, patient)).slabs:
                patient = patient.with_structure(name, structure, f"derived: {expression}")
            elif name not in protocol.optional:
                raise InputError(f"'{expression}' is empty for this patient. List {name} as optional, or change it.")
    return patient


def _for_structures(protocol: Protocol, patient: Patient) -> tuple[Protocol, list[str]]:
    """The protocol without what it asks of absent optional structures, and a warning for each."""
    present, warnings = patient.structures, []
    for name in (name for name in protocol.structures if name not in present):
        parts = names_in(protocol.derived.get(name, ""))
        is_optional = name in protocol.optional or any(part in protocol.optional for part in parts)
        if not is_optional or name in getattr(present, "unsettled", ()):
            raise InputError(
                f"The protocol '{protocol.name}' needs the structure '{name}'. {why_missing(name, present)}"
            )
        every = (*protocol.goals, *protocol.soft_goals)
        dropped = [f"the goal {goal}" for goal in every if goal.feature.structure == name]
        dropped += [f"its {term.kind} term" for term in protocol.terms if term.structure == name]
        verb = "treat" if name in protocol.targets else "spare"
        warnings.append(
            f"The patient has no {name}, so the plan does not {verb} it. Dropped: {', '.join(dropped) or 'all of it'}."
        )

    def kept(goals: Iterable[Goal]) -> tuple[Goal, ...]:
        return tuple(goal for goal in goals if goal.feature.structure in present)

    protocol = replace(
        protocol,
        prescription={name: dose for name, dose in protocol.prescription.items() if name in present},
        terms=tuple(term for term in protocol.terms if term.structure in present),
        goals=kept(protocol.goals),
        soft_goals=kept(protocol.soft_goals),
        robustness=kept(protocol.robustness),
    )
    if not protocol.targets:
        raise InputError(
            f"The protocol '{protocol.name}' prescribes no dose to this patient. Give --prescription NAME=GY."
        )
    return protocol, warnings


def _with_gross_tumour(protocol: Protocol, patient: Patient, levels: Levels) -> tuple[Protocol, list[str]]:
    """A GTV beyond the PTV becomes a target. Any other drawn target that is left untreated gets a warning."""
    if not protocol.prescription:
        return protocol, []
    treated = algebra.union([patient.structure(name) for name in protocol.targets])
    drawn = {name: patient.structures[name] for name in (*patient.levels, "GTV") if name in patient.structures}
    missed = [
        name for name in drawn if name not in protocol.targets and algebra.share_within(drawn[name], treated) < 0.95
    ]
    if "GTV" in missed and set(levels.ptvs) <= protocol.targets.keys():
        missed.remove("GTV")
        protocol = replace(protocol, prescription={**protocol.prescription, "GTV": protocol.prescription_gy})
    return protocol, [
        f"'{name}' is a target, but has no prescription and is set aside. To treat it, add --prescription "
        f"{quote(name + '=GY')}."
        for name in missed
    ]


def _without_boosts(protocol: Protocol, patient: Patient) -> tuple[Protocol, Patient]:
    """Where targets overlap, the higher dose holds. So a cap on a lower level applies only outside the higher ones."""
    targets, remainders = protocol.targets, {}
    capped = {goal.feature.structure for goal in (*protocol.goals, *protocol.soft_goals) if _caps_itself(goal)}
    for name in capped & targets.keys():
        own = patient.structure(name)
        higher = [other for other, dose in targets.items() if dose > 1.03 * targets[name]]
        if inside := [other for other in higher if algebra.share_within(own, patient.structure(other)) > 0.01]:
            remainders[name] = "-".join([name, *inside])
            derived = {remainders[name]: " - ".join([name, *inside])}
            patient = _with_derived(replace(protocol, derived=derived), patient)
            protocol = replace(protocol, derived={**protocol.derived, **derived})

    def moved(goals: Iterable[Goal]) -> tuple[Goal, ...]:
        return tuple(
            goal.on(remainders.get(name := goal.feature.structure, name)) if _caps_itself(goal) else goal
            for goal in goals
        )

    return replace(protocol, goals=moved(protocol.goals), soft_goals=moved(protocol.soft_goals)), patient


def _caps_itself(goal: Goal) -> bool:
    return goal.caps_dose and not goal.feature.metric.is_around


def _with_robustness(protocol: Protocol, patient: Patient) -> tuple[Protocol, Patient]:
    """With the structure that has to stay covered within each PTV, and the goals to keep under errors."""
    covered = dict(protocol.covered)
    for name in (name for name in protocol.targets if name not in covered and _is_ptv(name, patient)):
        ptv = patient.structure(name)
        drawn = [own for own in patient.likely_targets if re.search("(?i)[ci]tv", own) and own in patient.structures]
        drawn = [own for own in drawn if algebra.share_within(patient.structures[own], ptv) > 0.95]
        if "GTV" in protocol.targets and name == "PTV":
            covered[name] = "GTV"
        elif drawn and len(protocol.targets) == 1:
            covered[name] = max(drawn, key=lambda own: patient.structures[own].volume_cc)
        else:
            derived = {f"{name}_Inner": f"{name} - {protocol.uncertainty.setup_mm:g} mm"}
            patient = _with_derived(replace(protocol, derived=derived, optional=tuple(derived)), patient)
            if f"{name}_Inner" in patient.structures:
                covered[name] = f"{name}_Inner"
                protocol = replace(protocol, derived={**protocol.derived, **derived})
    goals = protocol.robustness or _usual_robust_goals(protocol)
    moved = [
        goal if goal.caps_dose else goal.on(covered.get(name, name))
        for goal in goals
        # A PTV too thin to have an inside cannot be covered under errors.
        if (name := goal.feature.structure) in covered or goal.caps_dose or not _is_ptv(name, patient)
    ]
    return replace(protocol, covered=covered, robustness=tuple(dict.fromkeys(moved))), patient


def for_errors(protocol: Protocol, patient: Patient) -> tuple[Protocol, Patient]:
    """The same for a protocol that has no such goals: a clinical dose's, or one with no prescription and no GTV."""
    inner = {
        name: each
        for name, each in patient.structures.items()
        if (read := read_target(name)) and read.evidence <= Evidence.SUFFIXED
    }
    return _with_robustness(protocol, replace(patient, likely_targets=inner))


def _is_ptv(name: str, patient: Patient) -> bool:
    return name in patient.levels or name.upper().startswith("PTV")


def _usual_robust_goals(protocol: Protocol) -> list[Goal]:
    """Coverage, the near-maximum goals of all organs, and a cap on hot spots."""
    coverage = [goal for goal in protocol.goals if not goal.caps_dose and goal.feature.metric.unit != "cc"] or [
        Goal.parse(f"{name} D95 >= 95 %").in_gy(dose) for name, dose in protocol.targets.items()
    ]
    caps = [goal for goal in protocol.goals if goal.is_near_maximum]
    serial = [
        goal
        for goal in caps
        if goal.feature.structure not in ("Body", *protocol.targets) and not is_target(goal.feature.structure)
    ]
    return [*coverage, *serial, hot_spot_under_errors(protocol, caps)]


def hot_spot_under_errors(protocol: Protocol, goals: Iterable[Goal]) -> Goal:
    """It leaves room above each of these goals that caps a maximum."""
    caps = (1.05 * goal.physical(protocol.fractions).dose for goal in goals if goal.is_near_maximum)
    hottest = max([_HOT_SPOT_UNDER_ERRORS * protocol.prescription_gy, *caps])
    return Goal(Feature("Body", Metric("Dcc", 1)), upper=True, limit=round(hottest, 2))


def _every_target_wanted(protocol: Protocol) -> tuple[Term, ...]:
    """The protocol's own terms, if it has any, and one more for each target that they do not give its dose."""
    if not protocol.terms:
        return ()
    wanted = {term.structure for term in protocol.terms if term.wants_dose}
    return *protocol.terms, *(
        Term("target", name, 1, dose) for name, dose in protocol.targets.items() if name not in wanted
    )
