"""rtocl's side of speed.py. Each job runs in a process of its own, and prints its figures as JSON."""

import json
import statistics
import sys
import time
import tomllib
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import cvxpy as cp
import numpy as np

import rtocl
from rtocl._runtime.threads import in_threads
from rtocl.dose.calibration import within_body
from rtocl.dose.matrix import DoseMatrix
from rtocl.dose.photon.engine import PhotonPencilBeam
from rtocl.dose.proton.engine import ProtonPencilBeam
from rtocl.dose.regions import aim, dose_region
from rtocl.dose.settings import BeamSettings
from rtocl.io.protocol_file import read_protocol
from rtocl.optimisation.active_set import ActiveSetSolver
from rtocl.optimisation.constraints import rows_of
from rtocl.optimisation.convex import Core
from rtocl.optimisation.dense import factorise
from rtocl.optimisation.gram import Gram
from rtocl.optimisation.objective import Objective
from rtocl.optimisation.problem import Problem
from rtocl.optimisation.reference import gram_of, squared_rows
from rtocl.patient.grid import resample
from rtocl.planning.from_protocol import make_plan
from rtocl.techniques.apertures import Apertures
from rtocl.techniques.tracks import lay_out

TERMS = {"GTV": 66.0, "PTV": 65.0, "Lungs-GTV": 0.0, "Heart": 0.0, "SpinalCord": 0.0}
Figures = dict[str, Any]


def timed(work: Callable[[], Any], repeats: int = 3) -> tuple[float, Any]:
    """The least time of several runs, as for the peer, and the result."""
    seconds = []
    for _ in range(repeats):
        started = time.perf_counter()
        result = work()
        seconds.append(time.perf_counter() - started)
    return min(seconds), result


def case(patient: rtocl.Patient, folder: Path) -> Figures:
    """Write the patient, grid, beams and proton matrix for the peer."""
    lower, upper = patient.structure("Body").bounds_mm
    ct, matrix = patient.ct.cropped(lower - 5, upper + 5), DoseMatrix.of(patient, BeamSettings(), ProtonPencilBeam())
    photons, _ = aim(patient, BeamSettings(), PhotonPencilBeam.fan_deg)
    np.savez(
        folder / "case.npz",
        ct=ct.values,
        ct_grid=[ct.grid.origin_mm, ct.grid.spacing_mm],
        dose_grid=[matrix.grid.origin_mm, matrix.grid.spacing_mm],
        dose_shape=matrix.grid.shape,
        isocentre=photons[0].isocentre_mm,
        proton_gantry=[field.beam.gantry_deg for field in matrix.fields],
        photon_gantry=[beam.gantry_deg for beam in photons],
        **dict(zip(("indptr", "indices", "data"), matrix.arrays, strict=True)),
        **{name: patient.structure(name).mask(ct.grid).astype(np.uint8) for name in ("Body", *TERMS)},
    )
    return {}


def kernels(patient: rtocl.Patient, folder: Path) -> Figures:
    figures, ct, (grid, voxels) = {}, within_body(patient), dose_region(patient, 5)
    for engine in (PhotonPencilBeam(), ProtonPencilBeam()):
        fields = engine.place(ct, *aim(patient, BeamSettings(), engine.fan_deg), BeamSettings())
        figures[engine.modality], values = timed(partial(engine.deposit, ct, fields, grid, voxels), 5)
        figures[f"{engine.modality}_entries"] = values.nnz
    plan = rtocl.plan(patient)
    matrix, core, used = plan.case.matrix, plan.workspace.problem().core, np.flatnonzero(plan.weights)

    def gram() -> Gram:
        (whole := Gram(matrix, core.objective.quadratic, core.roughness.T @ core.roughness)).add(
            np.arange(matrix.beamlets)
        )
        return whole

    figures["gradient"], figures["gradient_bytes"] = (
        timed(lambda: core.evaluate(plan.weights * np.random.default_rng().uniform(1, 2)), 100)[0],
        8 * core.squares.entries,
    )
    figures["gram"], whole = timed(gram, 5)
    system = whole.scaled_block(used, np.ones(len(used))) + np.eye(len(used), dtype=np.float32)
    figures["cholesky"] = timed(lambda: factorise(system.copy()), 15)[0]
    figures["solve"], solution = timed(lambda: Problem(matrix, plan.evaluator, plan.case.protocol).solve())
    memory = np.ones((16, 8_000_000), dtype=np.int32)
    figures["bandwidth"] = memory.nbytes / timed(lambda: in_threads([part.max for part in memory]), 5)[0]
    return figures | {"objective": solution.objective}


def arc(patient: rtocl.Patient, folder: Path) -> Figures:
    """One arc's dose in the whole body, and its gradient by leaves and MU. It writes the densities for the peer."""
    protocol, engine = read_protocol("nsclc"), PhotonPencilBeam()
    grid, voxels = dose_region(patient, 5)
    beams = [
        replace(beam, gantry_deg=angle) for beam in aim(patient, protocol.beams, [0])[0] for angle in range(0, 360, 30)
    ]
    one = replace(protocol, delivery=replace(protocol.delivery, technique="vmat", arcs=1))
    tracks, every = lay_out(patient, one, engine, beams), np.arange(len(voxels))
    set_up, apertures = timed(lambda: (own := Apertures(patient, engine, grid, voxels, tracks)).views and own, 2)
    segments = apertures.segments
    leaves = np.tile([-50.0, 50.0], (len(tracks[0].gantry_deg), len(segments.pairs), 1))
    units = np.ones(len(segments.firsts))

    def both() -> None:
        dose = apertures.views.dose(segments.steps(leaves, units), every)
        segments.gradient(apertures.views.gradient(2 * dose, every), leaves, units)

    hu = resample(within_body(patient), grid, -1000).clip(-1000)
    isocentre = np.subtract(tracks[0].beam.isocentre_mm, grid.origin_mm)[::-1]
    np.savez(folder / "arc.npz", density=1 + hu / 1000, isocentre=isocentre, gantry=tracks[0].gantry_deg[1:])
    return {"seconds": timed(both, 5)[0], "set-up": set_up, "segments": len(units)}


def general_solvers(patient: rtocl.Patient, folder: Path, name: str) -> Figures:
    """Convex problems. The peers get the Gram form, and only those rows of the goals that our solver ended with."""
    import piqp

    modality = "photon" if name == "head and neck" else "proton"
    plan = rtocl.plan(patient, _convex_protocol(patient, name), modality=modality)
    case = plan.case
    ours, solution = timed(lambda: Problem(case.matrix, plan.evaluator, case.protocol).solve())
    core, rows = plan.workspace.problem().core, rows_of(solution.goals, case.matrix.beamlets)
    building, gram = timed(lambda: gram_of(squared_rows(core)), 1)
    scale, size = np.diag(gram).clip(1e-12) ** -0.5, len(gram)
    gram, linear, normals = gram * scale * scale[:, None], core.linear * scale, rows.matrix.toarray() * scale

    def by_clarabel() -> Any:
        x = cp.Variable(size, nonneg=True)
        cost = cp.quad_form(x, gram, assume_PSD=True) + linear @ x
        cp.Problem(cp.Minimize(cost), [normals @ x <= rows.bounds] if len(normals) else []).solve(cp.CLARABEL)
        return x.value

    def by_piqp() -> Any:
        solver, limits = piqp.DenseSolver(), {"G": np.asfortranarray(normals), "h_u": rows.bounds}
        solver.setup(P=np.asfortranarray(2 * gram), c=linear, x_l=np.zeros(size), **(limits if len(normals) else {}))
        solver.solve()
        return solver.result.x

    figures = {"ours": (ours, solution.objective), "beamlets": size, "binding": len(solution.binding)}
    for peer, work in (("Clarabel", by_clarabel), ("PIQP", by_piqp)):
        seconds, weights = timed(work, 1)
        figures[peer] = building + seconds, core.value(weights.clip(0) * scale)
    return figures


def _convex_protocol(patient: rtocl.Patient, name: str) -> rtocl.Protocol:
    if name == "head and neck":
        levels = {"PTV70": 70, "PTV63": 63, "PTV56": 56}
        terms = {
            "fidelity": [{"structure": each} for each in levels],
            "mean": [{"structure": "Parotids", "weight": 0.3}],
        }
        goals = ["SpinalCord Dmax <= 45 Gy", "Brainstem Dmax <= 54 Gy"]
        return rtocl.load_protocol({"fractions": 35, "prescription": levels, "goals": goals, "objective": terms})
    data = tomllib.loads(rtocl.protocols()["maragno2024"])
    if name == "binding goals":
        free = rtocl.plan(patient, "maragno2024")
        for feature, share in (("Lungs-GTV Dmean", 0.9), ("SpinalCord Dmax", 0.7), ("Body Dmax", 0.96)):
            data["goals"].append(f"{feature} <= {share * free.metric(*feature.split()):.2f} Gy")
    return rtocl.load_protocol(data)


def like_the_peer(patient: rtocl.Patient, folder: Path) -> Figures:
    """The peer's objective, with its voxels, on our matrix and on its own."""
    peer, ours = np.load(folder / "proton.npz"), DoseMatrix.of(patient, BeamSettings(), ProtonPencilBeam())
    shares = {name: peer[name] / peer[name].sum() for name in TERMS}
    objective = Objective(
        sum(shares[name] for name, dose in TERMS.items() if dose),
        sum(shares[name] * (-2 * dose or 1) for name, dose in TERMS.items()),
        sum(dose**2 for dose in TERMS.values()),
    )

    def solve(matrix: DoseMatrix) -> float:
        core = Core(matrix, objective, 0.0)
        return core.value(ActiveSetSolver(core).solve(rows_of([], matrix.beamlets), None)[0])

    return {"ours": timed(partial(solve, ours))}


def hard_cases(patient: rtocl.Patient, folder: Path) -> Figures:
    """The median seconds of each, and of the baseline's set-up and solve."""
    model, runs = rtocl.load_model("rp-quantec-2010"), []
    lungs = rtocl.plan(patient).metric("Lungs-GTV", "Dmean")
    cohort = rtocl.simulate_cohort(400)
    cohort = cohort.assign(mld=cohort.mld * lungs / cohort.mld.median())[["mld", "age", "rp2"]]
    dose = {"mld": "Lungs-GTV:Dmean"}
    bagged = rtocl.train(cohort, outcome="rp2", dose=dose, learner="logistic", bootstrap=25).model
    impossible = tomllib.loads(rtocl.protocols()["nsclc"])
    impossible["goals"].append(f"Lungs-GTV Dmean <= {0.2 * lungs:.1f} Gy")

    def adapt(plan: rtocl.Plan, own: rtocl.RiskModel, share: float) -> None:
        context = {"age": 70} if own is bagged else {}
        rtocl.adapt(plan, rtocl.RiskLimit(own, own.predict({"mld": share * lungs} | context)[0]), context=context)

    def refused(work: Callable[[], Any], *, proven: bool = False) -> None:
        try:
            work()
        except rtocl.InfeasibleError as error:
            if error.proven or not proven:
                return
        sys.exit("A request that is out of reach was not refused as it should be.")

    def prove(plan: rtocl.Plan) -> None:
        case = plan.case
        own = replace(case.protocol, goals=(*case.protocol.goals, rtocl.load_protocol(impossible).goals[-1]))
        if np.isfinite(Problem(case.matrix, plan.evaluator, own).solve_first().lower_bound):
            sys.exit("The conflict was not proven.")

    for _ in range(3):
        first, second, third = (rtocl.plan(patient) for _ in range(3))
        unreachable = partial(rtocl.plan, patient, rtocl.load_protocol(impossible), matrix=first.matrix)
        works = {
            "first": partial(adapt, first, model, 0.92),
            "further": partial(adapt, first, model, 0.91),
            "out of reach": partial(refused, partial(adapt, second, model, 0.5)),
            "proof": partial(prove, first),
            "impossible": partial(refused, unreachable, proven=True),
            "bagged": partial(adapt, third, bagged, 0.92),
        }
        runs.append({"baseline": second.seconds["optimise"]} | {k: timed(work, 1)[0] for k, work in works.items()})
    return {key: statistics.median(run[key] for run in runs) for key in runs[0]}


def scaled(patient: rtocl.Patient, folder: Path, grid_mm: str, spot_mm: str) -> Figures:
    protocol = read_protocol("nsclc")
    make_plan(patient, protocol, ProtonPencilBeam())  # loads the kernels
    beams = BeamSettings(grid_mm=float(grid_mm), spot_spacing_mm=float(spot_mm), layer_spacing_mm=float(spot_mm))
    plan = make_plan(patient, replace(protocol, beams=beams), ProtonPencilBeam())
    seconds = plan.seconds["dose"] + plan.seconds["optimise"]
    return {"seconds": seconds, "entries": plan.matrix.values.nnz, "spots": plan.matrix.beamlets}


if __name__ == "__main__":
    job, dicom, scratch, *rest = sys.argv[1:]
    print(json.dumps(globals()[job](rtocl.load_patient(dicom), Path(scratch), *rest)))
