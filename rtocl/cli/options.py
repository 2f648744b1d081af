"""Options that several commands share."""

import math
import re
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, BadParameter, Option

import rtocl
from rtocl._runtime.quantities import excerpt, plain, read_number, read_whole_number
from rtocl._runtime.result import Result, check_output
from rtocl.cli.terminal import pairs
from rtocl.errors import InputError


def number(unit: str = "") -> Callable[[Any], float]:
    """The parser of an option that takes a number in this unit. With "fraction", 20% is 0.2."""
    return lambda given: float(_read(given, lambda text: read_number(text, "It", unit)))


def whole_number(given: Any) -> int:
    """The parser of an option that takes a count."""
    return int(_read(given, lambda text: read_whole_number(text, "It")))


def _seconds(given: Any) -> float:
    """Infinity is a way to set no time limit."""
    return math.inf if str(given).strip().lower() in ("inf", "infinity") else number("s")(given)


def _read(given: Any, read: Callable[[str], float]) -> Any:
    try:
        return read(given) if isinstance(given, str) else given  # a default is no text
    except InputError as error:
        raise BadParameter(str(error)) from None


PlanFolder = Annotated[Path, Argument(metavar="PLAN", help="A folder that plan or adapt wrote.")]
Out = Annotated[Path, Option(metavar="DIR", help="The folder to write.")]
Figures = Annotated[Path | None, Option(metavar="DIR", help="A folder for the figures and the numbers.")]
OutFile = Annotated[Path, Option(metavar="FILE", help="The file to write.")]
Dicom = Annotated[Path, Argument(metavar="DICOM", help="A folder or zip with one patient's files.")]
Structures = Annotated[
    list[str] | None, Option(metavar="STANDARD=NAME", help="Use this structure; repeat to unite several.")
]
Series = Annotated[str | None, Option(metavar="NUMBER", help="Which CT, as rtocl inspect lists them.")]
StructureSet = Annotated[str | None, Option(metavar="NUMBER|FILE", help="Which structure set, if there are several.")]
Doses = Annotated[
    list[str] | None, Option(metavar="NUMBER|FILE", help="Which dose, likewise; repeat, or give all, to sum.")
]
DoseScale = Annotated[
    float | None, Option(metavar="FACTOR", parser=number(), help="Multiply the dose, as that of one fraction.")
]
Ignore = Annotated[list[str] | None, Option(metavar="NAME", help="Leave this structure out.")]
Accept = Annotated[list[str] | None, Option(metavar="CHECK", help="Go on in spite of the check that an error names.")]
Overrides = Annotated[
    list[str] | None, Option(metavar="NAME[=VALUE]|all|none", help="Apply this density override, bolus or support.")
]
Models = Annotated[list[str] | None, Option(metavar="NAME|FILE", help="A risk model; see rtocl models.")]
MaxRisks = Annotated[list[str] | None, Option(metavar="P|lowest", help="Its limit, from 0 to 1; one for each --model.")]
TimeLimit = Annotated[
    float | None,
    Option(metavar="SECONDS", parser=_seconds, help="End the search then, with the best verified plan so far."),
]
Protocol = Annotated[
    str | None, Option(metavar="NAME|FILE", help="See rtocl protocols; by default nsclc, or what fits a clinical dose.")
]
Prescribed = Annotated[
    list[str] | None, Option(metavar="[TARGET=]GY", help="The course's dose; alone, it scales all levels.")
]
Fractions = Annotated[int | None, Option(metavar="N", parser=whole_number, help="The number of fractions.")]
Grid = Annotated[
    float | None, Option(metavar="MM", parser=number("mm"), help="The dose grid; by default the protocol's.")
]
Modality = Annotated[str | None, Option(metavar="proton|photon", help="By default protons, or the clinical dose's.")]
Gantry = Annotated[str | None, Option(metavar="DEG,...", help="IEC angles; by default the protocol's or the clinic's.")]
Beams = Annotated[int | None, Option(metavar="N", parser=whole_number, help="Search for the angles of so many beams.")]
Delivery = Annotated[
    str | None,
    Option(
        metavar="clinic|fluence|imrt|vmat", help="Change the clinic's own plan; or plan photons, ideal or with leaves."
    ),
]
Prior = Annotated[
    list[Path] | None, Option(metavar="FILE|DIR", help="The dose of an earlier course, with any registration.")
]
PriorFractions = Annotated[
    int | None, Option(metavar="N", parser=whole_number, help="That course's fractions; by default its plan's.")
]
PriorScale = Annotated[float | None, Option(metavar="FACTOR", parser=number(), help="Multiply that course's dose.")]
Delivered = Annotated[
    int | None, Option(metavar="N", parser=whole_number, help="So many fractions are given; adapt only the rest.")
]
Mlc = Annotated[str | None, Option(metavar="NAME|FILE", help="The leaves: millennium120, hd120, agility or your own.")]
MinMu = Annotated[
    float | None, Option(metavar="MU", parser=number("MU"), help="The least weight of a proton spot, in each fraction.")
]
Baseline = Annotated[str, Option(metavar="protocol|clinical", help="Optimise the protocol, or take the folder's dose.")]
Tolerance = Annotated[
    float | None,
    Option(metavar="GY", parser=number("Gy"), help="How much worse than the clinical dose a goal may be; 0.5."),
]
Engine = Annotated[str | None, Option(metavar="pencil|opentps", help="Analytical by default, or proton Monte Carlo.")]
Primaries = Annotated[
    int | None, Option(metavar="N", parser=whole_number, help="For opentps: the protons for each spot.")
]
Solver = Annotated[str, Option(metavar="NAME", help="native, clarabel or gurobi.")]
Robust = Annotated[bool, Option("--robust", help="Keep the protocol's robust goals and any risk limit under errors.")]
NoHarm = Annotated[bool, Option("--no-harm", help="Make the review's checks hard goals.")]
Label = Annotated[str | None, Option(metavar="TEXT", help="A name for the case, at the head of its report.")]
Machine = Annotated[
    Path | None,
    Option(metavar="NAME|FILE", help="A linac (see rtocl machines), or an MCsquare beam model for protons."),
]
Energy = Annotated[str | None, Option(metavar="6X|6FFF|10X|...", help="One of the linac's energies; by default 6X.")]
Calibration = Annotated[
    Path | None, Option(metavar="FILE|DIR", help="HU against density or stopping power; by default generic.")
]
Force = Annotated[bool, Option("--force", help="Replace earlier results there.")]
Json = Annotated[bool, Option("--json", help="Print JSON.")]
Facts = Annotated[
    list[str] | None, Option("--set", metavar="KEY=VALUE", help="A fact about the patient; LOW..HIGH if uncertain.")
]
Context = Annotated[Path | None, Option(metavar="FILE", help="Such facts in TOML, JSON, CSV or Excel; --set wins.")]
Thresholds = Annotated[
    list[str] | None, Option(metavar="[MODEL=]POINTS", help="The gain that selects protons; by default the Dutch.")
]
SumThreshold = Annotated[float, Option(metavar="POINTS", help="The same for two risks of grade 2 together.")]
Time = Annotated[str | None, Option(metavar="COL", help="The time to the event or to the last visit.")]
Horizon = Annotated[float | None, Option(metavar="T", parser=number(), help="The time by which the outcome counts.")]
Missing = Annotated[list[str] | None, Option(metavar="CODE", help="What stands for a missing value, such as 999.")]
Units = Annotated[list[str] | None, Option(metavar="COL=UNIT", help="A column's unit, such as mld=cGy.")]
Sheet = Annotated[str | None, Option(metavar="NAME", help="The sheet of a workbook.")]


def table_options(missing: list[str] | None, units: list[str] | None, sheet: str | None) -> dict[str, Any]:
    return {"missing": missing or (), "units": dict(pairs(units, "--unit", "mld=cGy")), "sheet": sheet}


def check_out(kind: type[Result], out: Path | None, *, force: bool) -> None:
    """Refuse a folder before the work, and not after it."""
    if out is not None:
        check_output(kind, out, force=force)


def paired(names: list[str] | None, numbers: list[Any] | None, first: str, second: str) -> list[tuple[Any, Any]]:
    """Each model of a repeated option, with its number."""
    names, numbers = names or [], numbers or []
    if len(names) != len(numbers):
        raise InputError(f"There are {len(names)} {first} and {len(numbers)} {second}. Give them in pairs.")
    return list(zip(map(rtocl.load_model, names), map(number_or_word, numbers), strict=True))


def number_or_word(text: str | float) -> Any:
    """A probability such as 0.2 or 20%, or else the word for its user to judge."""
    if not isinstance(text, str):
        return text
    try:
        return read_number(text, "It", "fraction")
    except InputError:
        return excerpt(text).lower()


def read_facts(file: Path | None, settings: list[str] | None) -> dict[str, Any]:
    return (rtocl.load_context(file) if file else {}) | dict(pairs(settings, "--set", "age=67"))


def read_thresholds(texts: list[str] | None) -> float | dict[str, float] | None:
    given = {
        name.strip(): read_number(points, "--threshold")
        for name, _, points in (each.rpartition("=") for each in texts or ())
    }
    if "" in given and len(texts or ()) > 1:
        raise InputError("Give --threshold either as one number for all models, or once for each as MODEL=POINTS.")
    return given.get("", given or None)


def read_structures(settings: list[str] | None) -> dict[str, list[str]]:
    chosen: dict[str, list[str]] = {}
    for standard, name in pairs(settings, "--structure", "GTV=GTV-1"):
        chosen.setdefault(standard, []).append(name)
    return chosen


def read_angles(text: str | None) -> list[float] | None:
    """Commas part the angles, unless semicolons do."""
    if text is None:
        return None
    try:
        angles = re.split(";" if ";" in plain(text) else ",", plain(text))
        return [read_number(angle, "An angle", "degrees", most=360) for angle in angles]
    except InputError:
        raise InputError(f"--gantry {excerpt(text)} is not understood. Write it like --gantry 180,225,270.") from None


def read_prescription(texts: list[str] | None) -> Any:
    from rtocl.protocol.prescription import parse_prescription

    return parse_prescription(texts or [])


def labelled(plan: "rtocl.Plan", label: str | None) -> "rtocl.Plan":
    return plan if label is None else plan.labelled(label)
