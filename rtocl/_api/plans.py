"""Planning, from arguments that may name files."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, cast

from rtocl._api.clinical import clinical_baseline
from rtocl._api.given import GivenOptions
from rtocl._api.options import PlanOptions
from rtocl._runtime.arguments import AnyPath
from rtocl.dose.engine import Engine
from rtocl.dose.matrix import DoseMatrix, OwnEngine
from rtocl.errors import InputError
from rtocl.evaluation.treatment import Treatment
from rtocl.patient.grid import Grid
from rtocl.patient.patient import Patient
from rtocl.planning import commands
from rtocl.planning.from_protocol import make_plan
from rtocl.planning.plan import Plan
from rtocl.protocol.protocol import Protocol
from rtocl.techniques.beamlets import Beamlets
from rtocl.techniques.choice import DoseSource, kind_of


def plan(
    patient: Patient | Treatment,
    protocol: AnyPath | Protocol | None = None,
    *,
    prescription: float | Mapping[str, float] | None = None,
    fractions: int | None = None,
    gantry_deg: Sequence[float] | None = None,
    grid_mm: float | None = None,
    modality: str | None = None,
    engine: str | Engine | Callable[[Patient, Grid], Any] = "pencil",
    matrix: DoseMatrix | None = None,
    machine: AnyPath | None = None,
    calibration: AnyPath | None = None,
    primaries: int | None = None,
    robust: bool = False,
    solver: str = "native",
    time_limit_s: float | None = None,
    beams: int | None = None,
    delivery: str | None = None,
    mlc: AnyPath | None = None,
    min_mu: float | None = None,
    tolerance_gy: float | None = None,
    energy: str | None = None,
    prior: AnyPath | Sequence[AnyPath] | None = None,
    prior_fractions: int | None = None,
    prior_scale: float | None = None,
) -> Plan:
    """Minimise a protocol's objective under its hard goals. Or take a clinic's own dose as the baseline.

    Args:
        patient: From `load_patient`. A `Treatment` from `load_treatment` gives its dose as a plan, to be adapted.
        protocol: The name of a built-in protocol, the path of a TOML file, or a `Protocol`. By default "nsclc", or
            for a treatment the built-in one that fits its structures.
        prescription: The dose of the whole course in Gy, in place of the protocol's. One number scales all levels so
            that the highest gets it. A dictionary gives targets their doses by name.
        fractions: Their number, in place of the protocol's.
        gantry_deg: IEC 61217 angles, in place of the protocol's or the automatic ones.
        grid_mm: The dose grid's spacing, in place of the protocol's.
        modality: "proton" or "photon". By default protons, or a treatment's own; with leaves or a linac, photons.
        engine: "pencil", or "opentps" for protons by Monte Carlo. Or a function of your own, which takes the patient
            and a `Grid` and returns the values for `DoseMatrix.from_array`. Or an instance of your own `Engine`.
        matrix: A deposition matrix to use as it is: your own, or `Plan.matrix` of an earlier plan of this patient.
        machine: For protons an MCsquare beam model file. For photons a linac: a built-in one, or a TOML file.
        calibration: A table of HU against density or stopping power, or an MCsquare scanner folder.
        primaries: For "opentps", the protons to simulate for each spot.
        robust: Keeps the protocol's robust goals under set-up and range errors.
        solver: "native", "clarabel" or "gurobi".
        time_limit_s: Ends the optimisation after so many seconds, with the best plan by then that meets the hard goals.
        beams: A number of beams, whose angles are searched for.
        delivery: For photons: "fluence" for ideal fluences, or "imrt" or "vmat" with leaves. By default the protocol's.
            For a treatment of photons or protons, "clinic" changes only the leaves and MU, or the spots, of its plan.
        mlc: The collimator for those: "millennium120", "hd120", "agility", or the path of a TOML file.
        min_mu: For protons, the least MU a fraction of a spot that is used.
        tolerance_gy: For a treatment, by how much a goal may be worse than in its dose. By default 0.5 Gy.
        energy: One of the linac's, such as "6FFF" or "10X". By default "6X", or else its first.
        prior: The RT Dose of an earlier course, or a folder with it; or a list of those. Organs count it, and targets
            do not. It is in the CT's frame of reference, or has a rigid DICOM registration beside it.
        prior_fractions: That course's number of fractions, in place of its plan's.
        prior_scale: A factor on its dose, such as 1.1 for a physical dose of protons.

    Returns:
        The baseline `Plan`.

    Raises:
        InfeasibleError: If goals conflict. It names them.
        InputError: If the protocol or an option is not usable, or the patient lacks a structure.

    Example:
        >>> plan = rtocl.plan(rtocl.load_patient("patients/lung"), "nsclc")
        >>> all(goal.met for goal in plan.goals)
        True
    """
    return plan_with(patient, PlanOptions.among(locals()), GivenOptions(prior, prior_fractions, prior_scale))


def plan_with(patient: Patient | Treatment, options: PlanOptions, given: GivenOptions | None = None) -> Plan:
    given = given or GivenOptions()
    if isinstance(patient, Treatment):
        return clinical_baseline(patient, options, given)
    if options.tolerance_gy is not None:
        raise InputError("A tolerance is on a clinical dose. Add --baseline clinical, or leave out --tolerance.")
    protocol, engine = options.setup()
    if protocol.delivery.technique == "clinic":
        raise InputError("The delivery 'clinic' changes a treatment's plan. Read the patient with its dose and plan.")
    made = make_plan(
        patient,
        protocol,
        _own_matrix(options, protocol, engine) if options.has_own_matrix else engine,
        options.solver,
        options.robust,
        prescription=options.prescription,
        fractions=options.fractions,
        time_limit_s=options.time_limit_s,
        beams=options.beams,
        earlier=given.earlier(patient),
    )
    if options.has_own_matrix or not isinstance(options.engine, str):
        return made  # no command can repeat it
    # The folder's protocol holds all the others.
    stated = replace(options, modality=engine.modality, robust=bool(options.robust))
    words = stated.flags("modality", "engine", "machine", "energy", "calibration", "primaries", "robust", "solver")
    return replace(made, commands=commands.plan_commands([*patient.read_options, *words, *given.flags()]))


def _own_matrix(options: PlanOptions, protocol: Protocol, built_in: Engine) -> DoseSource:
    matrix = options.matrix
    of_rtocl = options.gantry_deg or options.machine or options.energy or options.calibration or options.beams
    of_engine = matrix is not None and (options.grid_mm or options.engine != "pencil")
    if of_rtocl or of_engine or kind_of(built_in, protocol) is not Beamlets:
        raise InputError("With your own matrix or engine, leave out the options of rtocl's: beams, machine and so on.")
    if matrix is None:
        return OwnEngine(cast(Any, options.engine), built_in.modality)
    if not isinstance(matrix, DoseMatrix):
        raise InputError("A matrix needs its grid. Give rtocl.DoseMatrix.from_array(values, grid).")
    if not matrix.is_of_beamlets:
        raise InputError("A plan with leaves has no deposition matrix to use again. Leave out the matrix.")
    return matrix
