"""Plan folders: the results, DICOM files, and in data/ all that is needed to adapt the plan later."""

import hashlib
import json
import zipfile
import zlib
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import shapely
from scipy import sparse

from rtocl._runtime import progress, size_caps
from rtocl._runtime.arguments import AnyPath
from rtocl.dose.calibration import within_body
from rtocl.dose.matrix import DoseMatrix
from rtocl.dose.photon.apertures import ApertureMatrix
from rtocl.errors import InputError
from rtocl.evaluation.phases import CourseDose, Phase
from rtocl.io.dicom.write import write_plan_dicom
from rtocl.io.engines import restored_engine, restored_field, restored_track, stored_engine
from rtocl.io.model_file import ModelData
from rtocl.io.packing import pack, unpack
from rtocl.io.protocol_file import ProtocolData
from rtocl.io.summary import summarise, write_metrics
from rtocl.io.text import check_format, read_json, write_json
from rtocl.patient.grid import Grid, Image
from rtocl.patient.names import ByName
from rtocl.patient.patient import Patient, Study
from rtocl.patient.structure import Slab, Structure
from rtocl.patient.structure_set import Structures
from rtocl.planning.case import Case, Clinical, GoalResult
from rtocl.planning.plan import Plan
from rtocl.protocol.goals import Goal
from rtocl.risk.applied import Applied
from rtocl.risk.model import file_of, read_from
from rtocl.risk.requests import BenefitLimit, RiskLimit, RiskTerm, settings
from rtocl.risk.result import RiskResult

FORMAT = 3
CONTENTS = (
    *("summary.json", "report.html", "metrics.csv", "dvh.png", "dose.png", "dose_difference.png", "fluence.png"),
    *("dicom", "dicom/R[DPS].dcm", "data", "data/plan.json", "data/patient.npz", "data/matrix.npz"),
)
ESSENTIALS = ("summary.json", "report.html", "dicom/RD.dcm", "data/plan.json", "data/patient.npz", "data/matrix.npz")
_REQUESTS: dict[str, Any] = {"max_risk": RiskLimit, "min_benefit": BenefitLimit, "weight": RiskTerm}
_STORED_AS_IS = ("objective", "gap", "solver", "unchanged")


def write_plan(plan: Plan, folder: Path) -> None:
    """Write all but the figures into an empty folder."""
    write_json(folder / "summary.json", summarise(plan))
    write_metrics(plan, folder / "metrics.csv")
    write_plan_dicom(plan, folder / "dicom")

    (data := folder / "data").mkdir()
    patient, matrix, clinical = plan.case.patient, plan.case.matrix, plan.case.clinical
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
        "robust_goals": list(map(asdict, plan.robust_goals)),
        "protocol": ProtocolData.of(plan.case.protocol).model_dump(),
        "patient": {
            "grid": asdict(ct.grid),
            "position": patient.position,
            "targets": patient.targets,
            "unsettled": getattr(patient.structures, "unsettled", {}),
            "highest": getattr(patient.structures, "highest", ""),
            "accepted": sorted(patient.accepted),
            "slabs": {name: len(structure.slabs) for name, structure in patient.structures.items()},
            "origins": dict(patient.origins),
            "warnings": patient.warnings,
        },
        "matrix": {
            "grid": asdict(matrix.grid),
            "fields": [asdict(field) for field in matrix.fields],
            "engine": stored_engine(matrix.engine),
            "tracks": list(map(asdict, getattr(matrix, "tracks", ()))),
            "pairs": getattr(matrix, "pairs", ()),
        },
        "ideal_metrics": plan.ideal_metrics,
        "clinical": clinical and _stored_clinical(clinical),
        "risks": [
            {
                "model": ModelData.of(result.model).model_dump(exclude_defaults=True),
                "model_file": file_of(result.model),
                "context": dict(result.applied.context),
                "request": settings(result.request),
                **{key: getattr(result, key) for key in ("baseline", "risk", "constraint", "worst_risk", "replanned")},
            }
            for result in plan.risks
        ],
    }
    write_json(data / "plan.json", description, indent=None)
    seal = _seal(read_json(data / "plan.json"))
    images = {"ct": ct.values, "outlines": np.frombuffer(b"".join(outlines), dtype=np.uint8)}
    np.savez(
        data / "patient.npz",
        seal=seal,
        study=json.dumps(asdict(patient.study)),  # beside the CT, so that no JSON file names the patient
        slabs=np.array([(slab.z_mm, slab.lower_mm, slab.upper_mm) for slab in slabs]),
        outline_ends=np.cumsum([len(outline) for outline in outlines]),
        **pack(images | (_clinical_arrays(clinical) if clinical else {})),
    )
    weights = [plan.weights] if plan.baseline_weights is None else [plan.weights, plan.baseline_weights]
    values = matrix.values
    packed = pack({"data": values.data, "indices": values.indices, "indptr": values.indptr})
    np.savez(data / "matrix.npz", weights=weights, seal=seal, **packed)


def _stored_clinical(clinical: Clinical) -> dict[str, Any]:
    dose = CourseDose.of(clinical.dose)
    return {
        "grid": asdict(dose.grid),
        "phases": dose.phases,
        "is_split_assumed": dose.is_split_assumed,
        "protocol_goals": list(map(str, clinical.protocol_goals)),
        **{key: getattr(clinical, key) for key in ("notes", "tolerance_gy", "start", "modality", "gaps")},
    }


def _clinical_arrays(clinical: Clinical) -> dict[str, np.ndarray]:
    dose = CourseDose.of(clinical.dose)
    arrays = {"clinical": dose.values, "clinical_fraction_gy": dose.fraction_gy, "clinical_continued": dose.continued}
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
        images = _arrays(path.with_name("patient.npz"), stored)
        patient, protocol = _patient(stored["patient"], images), ProtocolData.model_validate(stored["protocol"]).build()
        arrays = _arrays(path.with_name("matrix.npz"), stored)
        matrix, weights = _matrix(stored["matrix"], arrays, patient), arrays["weights"]
        if weights.shape[1:] != (matrix.beamlets,) or not np.all((weights >= 0) | isinstance(matrix, ApertureMatrix)):
            raise InputError("the weights do not fit the matrix")
        return Plan(
            case=Case(
                patient, protocol, matrix, bool(stored["robust_goals"]), _clinical(stored.get("clinical"), images)
            ),
            ideal_metrics=stored.get("ideal_metrics"),
            robust_goals=tuple(GoalResult(**goal) for goal in stored["robust_goals"]),
            weights=weights[0],
            baseline_weights=weights[1] if len(weights) > 1 else None,
            seconds=stored["seconds"],
            warnings=tuple(stored["warnings"]),
            baseline_warnings=tuple(stored["baseline_warnings"]),
            commands=tuple(stored["commands"]),
            risks=tuple(map(_risk, stored["risks"])),
            **{key: stored[key] for key in _STORED_AS_IS},
        )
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
    study = stored.get("study") or json.loads(str(arrays["study"]))
    return Patient(
        Image(_grid(stored["grid"]), arrays["ct"]),
        stored["position"],
        Structures(structures, stored.get("unsettled"), stored.get("highest", "")),
        ByName(stored["origins"]),
        tuple(stored["warnings"]),
        Study(study["attributes"], study["series_uid"], tuple(map(tuple, study["slices"])), study["uneven"]),
        targets=tuple(stored.get("targets", ("PTV", "GTV"))),
        accepted=frozenset(stored.get("accepted", ())),
    )


def _clinical(stored: dict[str, Any] | None, arrays: dict[str, np.ndarray]) -> Clinical | None:
    if stored is None:
        return None
    dose = CourseDose(
        _grid(stored["grid"]),
        arrays["clinical"],
        tuple(Phase(*each) for each in stored.get("phases", ())),
        arrays.get("clinical_fraction_gy"),
        stored.get("is_split_assumed", False),
        arrays.get("clinical_continued"),
    )
    goals = tuple(map(Goal.parse, stored["protocol_goals"]))
    start = None if stored["start"] is None else np.array(stored["start"], dtype=float)
    return Clinical(
        dose,
        tuple(stored["notes"]),
        stored["tolerance_gy"],
        goals,
        start,
        stored.get("modality", ""),
        tuple(stored.get("gaps", ())),
    )


def _matrix(stored: dict[str, Any], arrays: dict[str, np.ndarray], patient: Patient) -> DoseMatrix:
    engine = restored_engine(stored["engine"])
    fields = tuple(restored_field(field, engine) for field in stored["fields"])
    grid = _grid(stored["grid"])
    if tracks := tuple(map(restored_track, stored.get("tracks", ()))):
        others = {"fields": fields, "engine": engine, "body_ct": partial(within_body, patient)}
        voxels = np.flatnonzero(np.diff(arrays["indptr"][: grid.voxels + 1]))
        return ApertureMatrix.lifted(grid, voxels, tracks, (stored["pairs"][0], stored["pairs"][1]), **others)
    shape = (grid.voxels, sum(field.beamlets for field in fields) or arrays["weights"].shape[1])
    values = sparse.csr_array((arrays["data"], arrays["indices"], arrays["indptr"]), shape=shape)
    values.check_format()  # the kernels do not check bounds
    return DoseMatrix(grid, values, fields, engine)


def _risk(stored: dict[str, Any]) -> RiskResult:
    kind = next(kind for key, kind in _REQUESTS.items() if key in stored["request"])
    file = stored.get("model_file")
    model = read_from(ModelData.model_validate(stored["model"]).build(), file and tuple(file))
    request = kind(model, **stored["request"])
    context = {key: tuple(value) if isinstance(value, list) else value for key, value in stored["context"].items()}
    values = (stored[key] for key in ("baseline", "risk", "constraint", "worst_risk"))
    return replace(RiskResult(Applied(request, context), *values), replanned=stored.get("replanned"))
