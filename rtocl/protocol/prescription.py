"""Which of a patient's structures get which dose: from the protocol, the names of the PTVs, and the user."""

import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

from rtocl._runtime.quantities import read_number
from rtocl._runtime.shell import quote
from rtocl.errors import InputError
from rtocl.evaluation.metrics import HIGHEST_DOSE_GY
from rtocl.patient import algebra
from rtocl.patient.names import quoted, spelling, standard_spelling
from rtocl.patient.patient import Patient
from rtocl.patient.target_names import mentions_target
from rtocl.protocol.protocol import Protocol

Prescription = float | Mapping[str, float]


@dataclass(frozen=True)
class Levels:
    """`ptvs` are the targets that the protocol's "PTV" stands for."""

    doses: dict[str, float]
    ptvs: tuple[str, ...]
    warnings: tuple[str, ...] = ()


def check_doses(doses: Iterable[float]) -> None:
    for dose in doses:
        if not 0 < dose <= HIGHEST_DOSE_GY:
            hint = f" If that is in cGy, give {dose / 100:g}." if HIGHEST_DOSE_GY < dose < 100 * HIGHEST_DOSE_GY else ""
            raise InputError(f"A prescription of {dose:g} Gy is not usable. Give the dose of the whole course.{hint}")


def read_dose(given: float | str, subject: str = "The prescription") -> float:
    """In Gy. Without a unit cGy may be meant, so 6,000 is asked about, while 50,400 is 50.4."""
    if not isinstance(given, str):
        return float(given)
    says_gy = re.search("(?i)(?<!c)gy", given)
    return read_number(given, subject, "Gy", most=HIGHEST_DOSE_GY * (1 if says_gy else 100))


def with_level_ptvs(patient: Patient, margin_mm: float) -> Patient:
    """A PTV around each CTV, where those have different doses and no PTV is drawn."""
    if all(each.kind == "PTV" for each in patient.levels.values()):
        return patient
    levels = {}
    for name, each in patient.levels.items():
        own = re.sub("(?i)i?[ci]tv", "PTV", name, count=1) if mentions_target(name) else f"PTV_{name}"
        grown = algebra.expand(patient.likely_targets[name], margin_mm, patient.ct.grid)
        origin = f"derived: '{name}' plus {margin_mm:g} mm, within Body"
        patient = patient.with_structure(own, algebra.intersection(grown, patient.structure("Body")), origin)
        levels[own] = replace(each, kind="PTV")
    return replace(patient, levels=levels)


def choose_levels(protocol: Protocol, patient: Patient, given: Prescription | None) -> Levels:
    """The user's doses count first, then those in the names of several PTVs, then the protocol's."""
    stated = {name: read_dose(dose) for name, dose in given.items()} if isinstance(given, Mapping) else {}
    highest = None if given is None or isinstance(given, Mapping) else read_dose(given)
    check_doses([*stated.values(), *([] if highest is None else [highest])])
    doses, warnings = dict(protocol.targets), []
    targets = {name: _as_in(_own_name(name, patient), doses, patient) for name in stated}
    _check_one_dose_each(doses, {name: _own_name(name, patient) for name in doses})
    _check_one_dose_each(stated, targets)
    typed = {targets[name]: dose for name, dose in stated.items()}
    ptvs: tuple[str, ...] = ("PTV",)
    if not doses or ("PTV" in doses and "PTV" not in typed):
        if separate := _separate_ptvs(protocol, patient, typed, highest):
            # Any other target, such as the GTV, keeps its ratio to the protocol's highest dose.
            top = max(separate.values())
            others = {name: dose * top / protocol.prescription_gy for name, dose in doses.items() if name != "PTV"}
            doses, ptvs = others | separate, tuple(separate)
        elif not doses and not typed:
            if highest is None:
                raise InputError(
                    f"The protocol '{protocol.name}' prescribes no dose, and no PTV has one in its name. "
                    "Give it with --prescription GY."
                )
            doses = {"PTV": highest}
    kept = [f"{name} {dose:g} Gy" for name, dose in doses.items() if name not in typed and name in protocol.targets]
    if kept and typed and ptvs == ("PTV",):
        warnings.append(
            f"--prescription does not name every target. These keep the protocol's dose: {', '.join(kept)}."
        )
    doses |= typed
    factor = 1 if highest is None else highest / max(doses.values())
    doses = {name: round(dose * factor, 4) for name, dose in doses.items()}
    if given is None:
        warnings += _names_that_differ(patient, doses)
    return Levels(doses, ptvs, tuple(warnings))


def _check_one_dose_each(doses: Mapping[str, float], targets: Mapping[str, str]) -> None:
    """`targets` has the target that each name stands for."""
    first: dict[str, str] = {}
    for name, dose in doses.items():
        if doses[other := first.setdefault(targets[name], name)] != dose:
            raise InputError(
                f"'{other}' and '{name}' are the same target, and are prescribed {doses[other]:g} and {dose:g} Gy. "
                "Keep one."
            )


def _own_name(name: str, patient: Patient) -> str:
    name = standard_spelling(name)
    return spelling(name, patient.structures.keys()) or name


def _as_in(name: str, doses: Collection[str], patient: Patient) -> str:
    """The name that the protocol or the file has for the same structure, as PTV70 for PTV_7000."""
    structures = patient.structures
    if name not in structures:
        return spelling(name, doses) or name
    return next(
        (own for own in (*doses, *patient.levels) if own in structures and structures[own] is structures[name]), name
    )


def _separate_ptvs(
    protocol: Protocol, patient: Patient, typed: Mapping[str, float], highest: float | None
) -> dict[str, float]:
    """The dose of each PTV, if they are to be targets of their own. Empty if they make the one "PTV"."""
    named = {name: each.dose_gy for name, each in patient.levels.items() if name in patient.structures}
    stated = {dose for dose in named.values() if dose}
    is_one = "PTV" in patient.origins and not typed.keys() & named.keys()
    if is_one:
        by_name = len(stated) == 1 and highest is None and (protocol.levels_from_names or not protocol.targets)
        return {"PTV": stated.pop()} if by_name else {}
    doses = {name: typed.get(name) or dose for name, dose in named.items()}
    if lacking := [name for name, dose in doses.items() if not dose]:
        if not typed.keys() & named.keys() and not any(each.level for each in patient.levels.values()):
            return {}  # the reason why PTV is not settled is the better question
        raise InputError(
            f"The patient has the targets {quoted(named)}, and the dose of '{lacking[0]}' is not known. Give it with "
            f"--prescription {quote(lacking[0] + '=GY')}, or leave it out with --ignore {quote(lacking[0])}. "
            "To treat one target alone, give --structure PTV=NAME."
        )
    if len(stated) == 1 and not typed.keys() & named.keys():
        return {}  # they are rival outlines of one dose
    return {name: dose for name, dose in doses.items() if dose}


def _names_that_differ(patient: Patient, doses: Mapping[str, float]) -> list[str]:
    stated = {name: each.dose_gy for name, each in patient.levels.items() if each.dose_gy}
    return [
        f"The name '{name}' says {dose:g} Gy, but the protocol prescribes {own:g} Gy. To change that, give "
        f"--prescription {dose:g}."
        for name, dose in stated.items()
        if (own := doses.get(name) or doses.get("PTV")) and abs(own / dose - 1) > 0.02
    ]


def parse_prescription(texts: Sequence[str]) -> Prescription | None:
    """From one "GY", or from several "TARGET=GY"."""
    doses = {}
    for text in texts:
        name, _, typed = text.rpartition("=")
        if name.strip() in doses or (len(texts) > 1 and not name.strip()):
            raise InputError("Give --prescription either as one dose, or once for each target as TARGET=GY.")
        doses[name.strip()] = read_dose(typed, f"--prescription {name.strip()}".strip())
    return doses.get("", doses) if doses else None
