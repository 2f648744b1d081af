"""Plan folders: the results, DICOM files, and in data/ all that is needed to adapt the plan later."""

import hashlib
import json
import zipfile
import zlib
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np
import shapely

from rtocl._runtime import progress, size_caps
from rtocl._runtime.arguments import AnyPath
from rtocl.errors import InputError
from rtocl.evaluation.phases import CourseDose, Phase
from rtocl.io.engines import frozen, restored_engine, restored_field, stored_engine
from rtocl.io.model_file import ModelData
from rtocl.io.older_plans import upgraded
from rtocl.io.packing import pack, unpack
from rtocl.io.protocol_file import ProtocolData
from rtocl.io.stored_given import given_arrays, restored_given, stored_given
from rtocl.io.summary import summarise, write_metrics
from rtocl.io.text import check_format, read_json, write_json
from rtocl.patient.grid import Grid, Image
from rtocl.patient.names import ByName
from rtocl.patient.patient import Patient, Study
from rtocl.patient.structure import Slab, Structure
from rtocl.patient.structure_set import Structures
from rtocl.patient.target_names import Evidence, read_target
from rtocl.planning.baseline import Baseline, ClinicalBaseline
from rtocl.planning.case import Case
from rtocl.planning.goal_result import GoalResult
from rtocl.planning.plan import Plan
from rtocl.planning.workspace import Workspace
from rtocl.protocol.goals import Goal
from rtocl.risk.applied import Applied
from rtocl.risk.model import file_of, read_from
from rtocl.risk.requests import BenefitLimit, RiskLimit, RiskTerm, settings
from rtocl.risk.result import RiskResult
from rtocl.techniques.choice import TECHNIQUES
from rtocl.techniques.technique import StoredTechnique, Technique

FORMAT = 3
CONTENTS = (
    *("summary.json", "report.html", "metrics.csv", "dvh.png", "dose.png", "dose_difference.png", "fluence.png"),
    *("leaves.png", "spots.png", "courses.png"),
    *("dicom", "dicom/R[DPS].dcm", "data", "data/plan.json", "data/patient.npz", "data/matrix.npz"),
)
ESSENTIALS = ("summary.json", "report.html", "dicom/RD.dcm", "data/plan.json", "data/patient.npz", "data/matrix.npz")
_REQUESTS: dict[str, Any] = {"max_risk": RiskLimit, "min_benefit": BenefitLimit, "weight": RiskTerm}
_STORED_AS_IS = ("objective", "gap", "solver", "unchanged", "is_adapted", "ideal_metrics", "label")
_RISK_AS_IS = ("baseline", "risk", "constraint", "worst_risk", "replanned")
# A plan need not have these.
_RISK_OPTIONAL = ("without_harm", "risk_interval", "gain_interval", "headroom_percent", "at_a_step")
_CLINICAL_AS_IS = ("tolerance_gy", "modality", "dose_type")


def write_plan(plan: Plan, folder: Path) -> None:
    """Write all but the figures into an empty folder."""
    from rtocl.io.dicom.write import write_plan_dicom  # no answer has to wait for pydicom's import

    write_json(folder / "summary.json", summarise(plan))
    write_metrics(plan, folder / "metrics.csv")
    write_plan_dicom(plan, folder / "dicom")

    (data := folder / "data").mkdir()
    patient, technique, clinical = plan.case.patient, plan.case.technique, plan.clinical
    own_data, own_arrays = technique.stored()
    ct = patient.ct_around_body(10)
    slabs = [slab for structure in patient.structures.values() for slab in structure.slabs]
    outlines = shapely.to_wkb([slab.outline for slab in slabs])
    description = {
        "format": FORMAT,
        **{key: getattr(plan, key) for key in _STORED_AS_IS},
        "seconds": dict(plan.seconds),
        "warnings": plan.warnings,
        "baseline_warnings": plan.baseline_warnings,
        "commands": plan.commands,
        "facts": dict(plan.facts),
        "robust_goals": list(map(asdict, plan.robust_goals)),
        "protocol": ProtocolData.of(plan.case.protocol).model_dump(),
        "patient": {
            "grid": asdict(ct.grid),
            "position": patient.position,
            "targets": patient.targets,
            "likely_targets": [name for name in patient.likely_targets if name in patient.structures],
            "helpers": sorted(patient.helpers),
            "unsettled": getattr(patient.structures, "unsettled", {}),
            "highest": getattr(patient.structures, "highest", ""),
            "accepted": sorted(patient.accepted),
            "slabs": {name: len(structure.slabs) for name, structure in patient.structures.items()},
            "origins": dict(patient.origins),
            "warnings": patient.warnings,
        },
        "technique": {
            "name": technique.name,
            "grid": asdict(plan.case.grid),
            "fields": [asdict(field) for field in technique.matrix.fields],
            "engine": stored_engine(technique.engine),
            **own_data,
        },
        "clinical": clinical and _stored_clinical(clinical, technique),
        **stored_given(plan.case),
        "risks": [
            {
                "model": ModelData.of(result.model).model_dump(exclude_defaults=True),
                "model_file": file_of(result.model),
                "context": dict(result.applied.context),
                "request": settings(result.request),
                **{key: getattr(result, key) for key in (*_RISK_AS_IS, *_RISK_OPTIONAL)},
                "baseline_inputs": result.applied.baseline,
                "is_lowest": result.is_lowest,
            }
            for result in plan.risks
        ],
    }
    write_json(data / "plan.json", description, indent=None)
    seal = _seal(read_json(data / "plan.json"))
    images = {"ct": ct.values, "outlines": np.frombuffer(b"".join(outlines), dtype=np.uint8)}
    if plan.case.fixed_dose:
        images["fixed_dose"] = plan.case.fixed_dose.values
    np.savez(
        data / "patient.npz",
        seal=seal,
        study=json.dumps(asdict(patient.study)),  # beside the CT, so that no JSON file names the patient
        slabs=np.array([(slab.z_mm, slab.lower_mm, slab.upper_mm) for slab in slabs]),
        outline_ends=np.cumsum([len(outline) for outline in outlines]),
        **pack(images | given_arrays(plan.case) | (_clinical_arrays(clinical) if clinical else {})),
    )
    variables = {"variables": plan.variables, "replan": plan.baseline.replan if plan.baseline else None}
    known = {name: values for name, values in variables.items() if values is not None}
    np.savez(data / "matrix.npz", seal=seal, **pack(own_arrays | known))


def _stored_clinical(clinical: ClinicalBaseline, technique: Technique) -> dict[str, Any]:
    dose = CourseDose.of(clinical.dose)
    return {
        "grid": asdict(dose.grid),
        "phases": dose.phases,
        "is_split_assumed": dose.is_split_assumed,
        "protocol_goals": list(map(str, clinical.protocol_goals)),
        "start": technique.start_from(clinical.beams) if clinical.beams and not clinical.plan_file else None,
        "can_be_changed": clinical.can_be_changed,
        **{key: getattr(clinical, key) for key in ("notes", "gaps", *_CLINICAL_AS_IS)},
    }


def _clinical_arrays(clinical: ClinicalBaseline) -> dict[str, np.ndarray]:
    dose = CourseDose.of(clinical.dose)
    arrays = {"clinical": dose.values, "clinical_fraction_gy": dose.fraction_gy, "clinical_continued": dose.continued}
    arrays["clinical_plan"] = np.frombuffer(clinical.plan_file, dtype=np.uint8) if clinical.plan_file else None
    return {name: values for name, values in arrays.items() if values is not None}


def _seal(description: dict[str, Any]) -> str:
    """It binds the arrays to their description, which has no checksum of its own."""
    return hashlib.sha256(json.dumps(description, sort_keys=True).encode()).hexdigest()


def load_plan(folder: AnyPath) -> Plan:
    """Open a plan folder. The patient's DICOM files are not needed.

    Args:
        folder: One that `Plan.save` or a command wrote.

    Returns:
        The `Plan`.

    Raises:
        InputError: If the folder is no plan, is damaged, or has a newer format.

    Example:
        >>> rtocl.load_plan("plans/lung").status
        'optimal'
    """
    progress.report("Reading the plan")
    folder = Path(folder)
    if not (path := folder / "data" / "plan.json").is_file():
        raise InputError(f"{folder}: this is not a plan folder, as it has no data/plan.json. Make one with rtocl plan.")
    stored = read_json(path)
    check_format(stored, FORMAT, path, "plan")
    try:
        arrays = _arrays(path.with_name("patient.npz"), stored) | _arrays(path.with_name("matrix.npz"), stored)
        stored, arrays = upgraded(stored, arrays) if stored["format"] < FORMAT else (stored, arrays)
        return _plan(_with_defaults(stored), arrays)
    except size_caps.TooLargeError:
        raise
    except (
        OSError,
        EOFError,
        LookupError,
        TypeError,
        ValueError,
        zipfile.BadZipFile,
        zlib.error,
        AttributeError,
        shapely.errors.ShapelyError,
    ) as error:
        cause = error if isinstance(error, InputError) else "a file is missing, cut short or changed"
        raise InputError(f"{path.parent}: the plan's data is damaged ({cause}). Restore it, or plan again.") from error


def _with_defaults(stored: dict[str, Any]) -> dict[str, Any]:
    """For the keys that a plan need not have."""
    drawn = {name: read_target(name) for name in stored["patient"]["slabs"]}
    likely = [name for name, read in drawn.items() if read and read.evidence <= Evidence.SUFFIXED]
    patient = {"likely_targets": likely, "helpers": []} | stored["patient"]
    return {"label": "", "facts": {}} | stored | {"patient": patient}


def _plan(stored: dict[str, Any], arrays: dict[str, np.ndarray]) -> Plan:
    patient, protocol = _patient(stored["patient"], arrays), ProtocolData.model_validate(stored["protocol"]).build()
    technique = _technique(stored["technique"], arrays, patient)
    variables, replan = arrays.get("variables"), arrays.get("replan")
    if not all(technique.holds(each) for each in (variables, replan) if each is not None):
        raise InputError("the weights do not fit the matrix")
    clinical = _clinical(stored["clinical"], arrays, technique) if stored["clinical"] else None
    fixed = Image(technique.linear.grid, arrays["fixed_dose"]) if "fixed_dose" in arrays else None
    delivered, earlier = restored_given(stored, arrays, technique.linear.grid)
    is_robust, mimicked = bool(stored["robust_goals"]), clinical.dose if clinical else None
    workspace = Workspace(Case(patient, protocol, technique, is_robust, mimicked, fixed, delivered, earlier))
    if clinical and earlier:
        clinical = replace(clinical, dose=earlier.added_to(clinical.dose, protocol.fractions))
    own = (
        None
        if replan is None
        else Baseline(dose=workspace.matrix.dose(replan), beams=technique.beams(replan), replan=replan)
    )
    return Plan(
        case=workspace.case,
        workspace=workspace,
        variables=variables if clinical else arrays["variables"],
        baseline=clinical or own,
        robust_goals=tuple(GoalResult(**goal) for goal in stored["robust_goals"]),
        seconds=stored["seconds"],
        warnings=tuple(stored["warnings"]),
        baseline_warnings=tuple(stored["baseline_warnings"]),
        commands=tuple(stored["commands"]),
        facts=_context(stored["facts"]),
        risks=tuple(map(_risk, stored["risks"])),
        **{key: stored[key] for key in _STORED_AS_IS},
    )


def _arrays(path: Path, description: dict[str, Any]) -> dict[str, np.ndarray]:
    with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
        size = sum(member.file_size for member in archive.zip.infolist())
        size_caps.check_memory(f"{path}: reading it", size, "Use a larger computer, or plan on a coarser grid.")
        if archive["seal"] != _seal(description):
            raise InputError(f"plan.json was changed, or {path.name} is of another plan")
        return unpack(archive, str(path))


def _grid(stored: dict[str, Any]) -> Grid:
    return Grid(**{key: tuple(value) for key, value in stored.items()})


def _patient(stored: dict[str, Any], arrays: dict[str, np.ndarray]) -> Patient:
    outlines = shapely.from_wkb([part.tobytes() for part in np.split(arrays["outlines"], arrays["outline_ends"][:-1])])
    slabs = [
        Slab(z, low, high, outline) for (z, low, high), outline in zip(arrays["slabs"].tolist(), outlines, strict=True)
    ]
    structures = {}
    for name, count in stored["slabs"].items():
        structures[name], slabs = Structure(tuple(slabs[:count])), slabs[count:]
    study = json.loads(str(arrays["study"]))
    return Patient(
        Image(_grid(stored["grid"]), arrays["ct"]),
        stored["position"],
        Structures(structures, stored["unsettled"], stored["highest"]),
        ByName(stored["origins"]),
        tuple(stored["warnings"]),
        Study(study["attributes"], study["series_uid"], tuple(map(tuple, study["slices"])), study["uneven"]),
        targets=tuple(stored["targets"]),
        likely_targets={name: structures[name] for name in stored["likely_targets"]},
        helpers=frozenset(stored["helpers"]),
        accepted=frozenset(stored["accepted"]),
    )


def _clinical(stored: dict[str, Any], arrays: dict[str, np.ndarray], technique: Technique) -> ClinicalBaseline:
    dose = CourseDose(
        _grid(stored["grid"]),
        arrays["clinical"],
        tuple(Phase(*each) for each in stored["phases"]),
        arrays.get("clinical_fraction_gy"),
        stored["is_split_assumed"],
        arrays.get("clinical_continued"),
    )
    start = arrays["replan"] if "clinical_plan" in arrays else stored["start"]
    return ClinicalBaseline(
        dose=dose,
        beams=() if start is None else technique.beams(np.array(start, dtype=float)),
        can_be_changed=stored.get("can_be_changed", False),
        plan_file=arrays["clinical_plan"].tobytes() if "clinical_plan" in arrays else b"",
        replan=arrays.get("replan"),
        notes=tuple(stored["notes"]),
        protocol_goals=tuple(map(Goal.parse, stored["protocol_goals"])),
        gaps=tuple(stored["gaps"]),
        **{key: stored[key] for key in _CLINICAL_AS_IS},
    )


def _technique(stored: dict[str, Any], arrays: dict[str, np.ndarray], patient: Patient) -> Technique:
    engine = restored_engine(stored["engine"])
    fields = tuple(restored_field(field, engine) for field in stored["fields"])
    own = frozen({key: value for key, value in stored.items() if key not in ("fields", "engine")})
    return TECHNIQUES[stored["name"]].restored(
        StoredTechnique(patient, _grid(stored["grid"]), fields, engine, own, arrays)
    )


def _risk(stored: dict[str, Any]) -> RiskResult:
    kind = next(kind for key, kind in _REQUESTS.items() if key in stored["request"])
    file = stored["model_file"]
    model = read_from(ModelData.model_validate(stored["model"]).build(), file and tuple(file))
    request = kind(model, **stored["request"])
    applied = Applied(request, _context(stored["context"]), stored.get("baseline_inputs"))
    optional = _context({key: stored.get(key) for key in _RISK_OPTIONAL})
    optional["is_lowest"] = stored.get("is_lowest", False)
    return RiskResult(applied, **{key: stored[key] for key in _RISK_AS_IS}, **optional)


def _context(stored: dict[str, Any]) -> dict[str, Any]:
    return {key: tuple(value) if isinstance(value, list) else value for key, value in stored.items()}
