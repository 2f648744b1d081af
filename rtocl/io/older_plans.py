"""The data of a plan folder of format 1 or 2, in the form of today's. Nothing else knows of those formats.

They had one array of weights, with a row for the plan and one for its baseline. Zeros stood for a clinic's dose. A plan
with leaves had an engine of its own, and a matrix that picked its dose out of the weights.
"""

import json
import re
from dataclasses import asdict
from typing import Any

import numpy as np

from rtocl.dose.photon.machine import GENERIC_LINAC, PhotonMachine
from rtocl.io.mlc_file import with_mlc_data
from rtocl.techniques.beamlets import Beamlets, GivenMatrix, LimitedSpots
from rtocl.techniques.leaves import Leaves
from rtocl.techniques.tracks import x_jaws

Data = dict[str, Any]


def upgraded(stored: Data, arrays: Data) -> tuple[Data, Data]:
    """From the content of plan.json, and the arrays of both other files."""
    clinical, patient, weights = stored.get("clinical"), stored["patient"], arrays["weights"]
    technique, of_technique = _technique(stored, arrays)
    variables = {
        name: own for name, own in zip(("variables", "replan"), weights, strict=False) if own.any() or not clinical
    }
    described = stored | {
        "technique": technique,
        "is_adapted": len(weights) > 1,
        "ideal_metrics": stored.get("ideal_metrics"),
        "clinical": clinical and _clinical(clinical, stored["warnings"], technique["engine"]["modality"]),
        "patient": {"unsettled": {}, "highest": "", "targets": ["PTV", "GTV"], "accepted": []} | patient,
        "risks": [{"model_file": None, "replanned": None} | each for each in stored["risks"]],
    }
    study = {"study": json.dumps(patient["study"])} if patient.get("study") else {}
    return described, arrays | variables | of_technique | study


def _technique(stored: Data, arrays: Data) -> tuple[Data, Data]:
    matrix, delivery = stored["matrix"], stored["protocol"].get("delivery") or {}
    engine, shared = dict(matrix["engine"]), {key: matrix[key] for key in ("grid", "fields")}
    mlc = engine.pop("collimator", None)
    machine = with_mlc_data(GENERIC_LINAC, mlc) if mlc else GENERIC_LINAC
    if engine["modality"] == "photon" and matrix["fields"]:
        engine |= {"name": "pencil", "machine": asdict(machine), "energy": "6X"}
    if mlc:
        tracks = [_track(each, matrix["pairs"], machine) for each in matrix["tracks"]]
        voxels = np.flatnonzero(np.diff(arrays["indptr"]))
        return shared | {"name": Leaves.name, "engine": engine, "tracks": tracks}, {"voxels": voxels}
    has_limits = engine["modality"] == "proton" and (delivery.get("min_mu") or delivery.get("max_mu"))
    kind = GivenMatrix if not matrix["fields"] else LimitedSpots if has_limits else Beamlets
    return shared | {"name": kind.name, "engine": engine, "beamlets": arrays["weights"].shape[1]}, {}


def _track(track: Data, pairs: list[int], machine: PhotonMachine) -> Data:
    """The Y jaws of all tracks were at the borders of the same pairs of leaves."""
    y_jaws = machine.mlc.boundaries_mm[pairs].tolist()
    return track | {"jaws_mm": [*x_jaws(track["reach_mm"], machine.mlc), *y_jaws]}


def _clinical(clinical: Data, warnings: list[str], planned_modality: str) -> Data:
    """The dose's modality and type are only in what was said when it was read."""
    said = " ".join([*clinical["notes"], *warnings])
    found = re.search(r"The clinical dose is of (proton|photon)s", said)
    modality = found[1] if found else planned_modality
    if modality == "proton":
        is_effective = "This ion dose is physical" not in said
    else:
        is_effective = "This dose is marked EFFECTIVE" in said
    return clinical | {
        "modality": modality,
        "dose_type": "EFFECTIVE" if is_effective else "PHYSICAL",
        "phases": [],
        "is_split_assumed": False,
        "gaps": [],
    }
