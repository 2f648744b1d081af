"""The names of dose metrics, and what they mean."""

import re
from dataclasses import dataclass, replace
from typing import Literal

from rtocl._runtime.quantities import NUMBER, check_size, convert, excerpt, plain, read_number, unit_name
from rtocl.errors import InputError
from rtocl.evaluation.fractionation import Correction

Kind = Literal[
    "Volume", "Dmean", "Dmin", "Dmax", "D", "Dcc", "V", "Vcc", "gEUD", "CV", "CVcc", "DCcc", "R50", "CI", "D2cm"
]

HIGHEST_DOSE_GY = 250.0
# The BED of a stereotactic course is several times its physical dose.
HIGHEST_CORRECTED_GY = 4 * HIGHEST_DOSE_GY
# No organ is larger, so a volume above this is not what 12,500 cc means.
LARGEST_ORGAN_CC = 9999.0

_FORMS: dict[Kind, tuple[str, str]] = {  # spelling, unit
    "Volume": ("Volume", "cc"),
    "Dmean": ("Dmean", "Gy"),
    "Dmin": ("Dmin", "Gy"),
    "Dmax": ("Dmax", "Gy"),
    "D": ("D{:g}", "Gy"),
    "Dcc": ("D{:g}cc", "Gy"),
    "V": ("V{:g}", "%"),
    "Vcc": ("V{:g}cc", "cc"),
    "CV": ("CV{:g}", "%"),
    "CVcc": ("CV{:g}cc", "cc"),
    "DCcc": ("DC{:g}cc", "Gy"),
    "gEUD": ("gEUD({:g})", "Gy"),
    "R50": ("R50", ""),
    "CI": ("CI", ""),
    "D2cm": ("D2cm", "Gy"),
}
# Those of the dose around a target, as the RTOG's stereotactic trials define them.
_AROUND: dict[str, Kind] = {"r50": "R50", "r50%": "R50", "ci": "CI", "d2cm": "D2cm"}
_NAMED: dict[str, Kind] = {"volume": "Volume", "mean": "Dmean", "min": "Dmin", "max": "Dmax"}
_IN_CC: dict[Kind, Kind] = {"V": "Vcc", "CV": "CVcc"}
_CC = r"cc|ml|cm\^?3"
# These match text in lower case, without spaces.
_HEAD = re.compile(
    rf"(?P<around>r50%?|ci|d2cm)|(?P<name>volume|d?(?:mean|min|max))|g?eud\((?:a=)?(?P<exponent>[^()]+)\)"
    rf"|(?P<dose>dc?)(?P<volume>{NUMBER})(?P<volume_unit>%|{_CC})?"
    rf"|(?P<share>c?v)(?P<level>{NUMBER})(?P<level_unit>%|c?gye?|cge)?(?P<cc>{_CC})?"
)
_TAIL = re.compile(r"(?P<ratio>\([^()]*\))?(?:\[(?P<unit>[^\[\]]*)\])?(?P<late_ratio>\([^()]*\))?")
# TG-263 writes corrected dose as a unit.
_CORRECTED_UNIT = re.compile(r"(eqd[2\u2082]|bed)(c?gy)(\([^()]*\))?")


@dataclass(frozen=True)
class Metric:
    """One number read from a DVH.

    `D98` and `D0.03cc` are the least dose in the hottest 98% and 0.03 cc. `V20` and `V20cc` are the volume that
    receives at least 20 Gy. `gEUD(a)` is (mean of dose^a)^(1/a). `CV20` is the volume that receives less than 20 Gy,
    and `DC700cc` the highest dose in the coldest 700 cc. `Dmean:EQD2(3)` is of fraction-corrected dose.
    `CI` and `R50` are the volumes that get a target's prescription and half of it, over the target's own. `D2cm` is the
    highest dose 2 cm or more from the target.
    """

    kind: Kind
    parameter: float = 0.0
    correction: Correction | None = None

    @classmethod
    def parse(cls, text: str) -> "Metric":
        """A metric in its own unit, as rtocl writes it. `TypedMetric` is for what a user has typed."""
        typed = TypedMetric.read(text)
        if typed.level_unit == "%" or typed.unit != typed.metric.unit:
            raise InputError(
                f"The metric '{excerpt(text)}' cannot be measured here. Give its level in Gy, and ask for it in "
                f"{typed.metric.unit}."
            )
        return typed.metric

    @property
    def unit(self) -> str:
        return _FORMS[self.kind][1]

    @property
    def is_around(self) -> bool:
        """Whether it is of the dose around its structure, which has to be a target of a plan."""
        return self.kind in _AROUND.values()

    @property
    def highest_dose_gy(self) -> float:
        """What no course exceeds, in its kind of dose."""
        return HIGHEST_CORRECTED_GY if self.correction else HIGHEST_DOSE_GY

    @property
    def doubts(self) -> list[str]:
        """A warning for a share that protocols ask for only as a volume."""
        if self.kind == "D" and self.parameter in (0.03, 0.035):
            return [
                f"D{self.parameter:g} is read as {self.parameter:g}% of the volume. Was D{self.parameter:g}cc meant?"
            ]
        return []

    def in_cc(self) -> "Metric":
        """A share of the volume as a volume. Any other metric as it is."""
        return replace(self, kind=_IN_CC.get(self.kind, self.kind))

    def of(self, correction: Correction | None) -> "Metric":
        """The same metric of a corrected dose, or with None of the physical one."""
        return replace(self, correction=None if self.kind == "Volume" else correction)

    def physical(self, fractions: int) -> "Metric":
        """Without its correction. The level of a volume metric becomes the physical dose of the same effect."""
        if self.correction and self.unit != "Gy":
            return Metric(self.kind, self.correction.physical(self.parameter, fractions))
        return self.of(None)

    def __str__(self) -> str:
        return _FORMS[self.kind][0].format(self.parameter) + (f":{self.correction}" if self.correction else "")


@dataclass(frozen=True)
class TypedMetric:
    """A metric with the units that it was typed in.

    Attributes:
        stated_unit: The unit in TG-263's square brackets, if there are any.
        level_unit: That of the level of a V metric: Gy, % of a prescription, or empty for a bare number.
    """

    metric: Metric
    stated_unit: str = ""
    level_unit: str = ""

    @classmethod
    def parse(cls, text: str, shared: Correction | None = None) -> "TypedMetric":
        """A metric that can be measured without a prescription. `shared` settles the alpha/beta of EQD2Gy."""
        typed = cls.read(text, shared)
        if typed.metric.is_around:
            raise InputError(
                f"{typed.metric} is measured only in a plan, whose goals can name it. Give another metric."
            )
        if typed.level_unit == "%" or (typed.unit == "%" and typed.metric.unit == "Gy"):
            raise InputError(f"'{excerpt(text)}' has a dose in %, which only a goal can have. Give it in Gy or cGy.")
        if convert(1, typed.metric.unit, typed.unit) is None:
            raise InputError(f"The unit in '{excerpt(text)}' does not fit. {typed.metric} is in {typed.metric.unit}.")
        if doubt := typed.doubt:
            raise InputError(doubt)
        return typed

    @classmethod
    def read(cls, text: str, shared: Correction | None = None) -> "TypedMetric":
        """What the text says, whether its numbers and units make sense or not."""
        check_size(text, "The metric", 200)
        name, colon, suffix = _compact(text).partition(":")
        corrected = _CORRECTED_UNIT.search(name)
        head = _HEAD.match(name := _CORRECTED_UNIT.sub(r"\2", name))
        tail = head and _TAIL.fullmatch(name, head.end())
        if not head or not tail or ((tail["ratio"] or tail["late_ratio"]) and not corrected):
            raise InputError(
                f"'{excerpt(text)}' is not a dose metric. Use Volume, Dmean, Dmin, Dmax, or a form like D98, D0.03cc, "
                "V20, V20cc or gEUD(8)."
            )
        ratios = [corrected[3], tail["ratio"], tail["late_ratio"]] if corrected else []
        corrections = {Correction.parse(corrected[1] + ratio) for ratio in ratios if corrected and ratio}
        if colon:
            corrections.add(Correction.parse(suffix))
        if corrected:
            kind = "BED" if corrected[1] == "bed" else "EQD2"
            corrections = corrections or ({shared} if shared else set())
            if [each.kind for each in corrections] != [kind]:
                raise InputError(
                    f"'{excerpt(text)}' needs one alpha/beta ratio, as tissues differ in it. Write it in Gy after the "
                    f"unit, like {kind}Gy(3)."
                )
        metric, unit = _metric(head, excerpt(text)).of(next(iter(corrections), None)), unit_name(tail["unit"] or "")
        if metric.is_around and metric.correction:
            raise InputError(f"'{excerpt(text)}' is of physical dose. Leave out the correction.")
        level_unit = head["level_unit"] and ("%" if head["level_unit"] == "%" else "Gy")
        return cls(metric.in_cc() if unit in ("cc", "l") else metric, unit, level_unit or "")

    @staticmethod
    def resembles(text: str) -> bool:
        """Whether the text has the form of a metric."""
        name = _CORRECTED_UNIT.sub(r"\2", _compact(text).partition(":")[0])
        return bool((head := _HEAD.match(name)) and _TAIL.fullmatch(name, head.end()))

    @property
    def doubt(self) -> str:
        """The question about a level that no dose reaches; empty if there is none."""
        metric, level = self.metric, self.metric.parameter
        if metric.unit == "Gy" or level <= (HIGHEST_CORRECTED_GY if self.level_unit else metric.highest_dose_gy):
            return ""
        letters = metric.kind.removesuffix("cc")
        return (
            f"{metric} has a level of {level:g} Gy, which no course reaches. If cGy are meant, write "
            f"{letters}{level:g}cGy or {letters}{level / 100:g}Gy."
        )

    @property
    def unit(self) -> str:
        return self.stated_unit or self.metric.unit

    @property
    def scale(self) -> float:
        """The value in `unit` is the metric's times this."""
        return convert(1, self.metric.unit, self.unit) or 1.0

    def __str__(self) -> str:
        name, colon, correction = str(self.metric).partition(":")
        return name + ("" if self.unit == self.metric.unit else f"[{self.unit}]") + colon + correction


def _compact(text: str) -> str:
    return plain(text).lower().replace(" ", "").replace("(rbe)", "")


def _metric(head: re.Match[str], text: str) -> Metric:
    if head["around"]:
        return Metric(_AROUND[head["around"]])
    if head["name"]:
        return Metric(_NAMED[head["name"].removeprefix("d")])
    if head["exponent"]:
        if (exponent := read_number(head["exponent"], f"The exponent of '{text}'", most=100)) == 0:
            raise InputError("gEUD(0) is not defined. Give an exponent other than 0.")
        return Metric("gEUD", exponent)
    if head["share"]:
        unit = head["level_unit"] or ""
        # A bare level may be meant in cGy.
        most = HIGHEST_DOSE_GY * (1 if unit else 100)
        level = read_number(head["level"] + unit, f"The level of '{text}'", "%" if unit == "%" else "Gy", most=most)
        metric = Metric("V" if head["share"] == "v" else "CV", level)
        return metric.in_cc() if head["cc"] else metric
    subject, is_hottest = f"The volume of '{text}'", head["dose"] == "d"
    if head["volume_unit"] not in (None, "%"):
        volume = read_number(head["volume"] + "cc", subject, "cc", most=LARGEST_ORGAN_CC)
        return Metric("Dcc" if is_hottest else "DCcc", volume)
    # A bare volume may be meant in cc.
    if (share := read_number(head["volume"], subject, most=100 if head["volume_unit"] else LARGEST_ORGAN_CC)) > 100:
        raise InputError(
            f"The metric '{text}' asks for more than 100% of the volume. For cc write "
            f"{head['dose'].upper()}{share:g}cc."
        )
    return Metric("D", share if is_hottest else round(100 - share, 10))


@dataclass(frozen=True)
class Feature:
    """A metric of a structure."""

    structure: str
    metric: Metric

    def __str__(self) -> str:
        return f"{self.structure} {self.metric}"


NEAR_MINIMUM = Metric("D", 99.9)
STEREOTACTIC_METRICS = (Metric("CI"), Metric("R50"), Metric("D2cm"))
STANDARD_METRICS = tuple(
    map(Metric.parse, ["Volume", "Dmean", "Dmin", "Dmax", "D98", "D95", "D50", "D2", "D0.03cc", "V5", "V20", "V60"])
)
