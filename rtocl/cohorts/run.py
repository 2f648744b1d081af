"""Planning and adapting every patient of a table."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

from rtocl._api.options import PlanOptions
from rtocl._runtime import deadline, progress
from rtocl._runtime.arguments import AnyPath, as_list
from rtocl._version import __version__
from rtocl.cohorts import folder as cohort_folder
from rtocl.cohorts import jobs as cohort_jobs
from rtocl.cohorts.jobs import Job
from rtocl.cohorts.results import Cohort, PatientResult
from rtocl.cohorts.workers import on_cluster, on_cores, workers_within
from rtocl.errors import InputError, RtoclError, located
from rtocl.io.dicom.selection import Selection
from rtocl.io.manifest import Entry, read_manifest, with_column_advice
from rtocl.io.model_file import load_model
from rtocl.io.staging import staged_file
from rtocl.io.text import read_number
from rtocl.patient.names import name_key
from rtocl.planning.clinical import is_clinical
from rtocl.protocol.prescription import parse_prescription
from rtocl.risk.context import GTV_CC
from rtocl.risk.model import RiskModel
from rtocl.risk.others import facts_for_risks
from rtocl.risk.requests import LOWEST, RiskLimit
from rtocl.techniques.choice import kind_of

# What a large patient takes on a grid of 5 mm, with room to spare, and the factor on it for a robust plan.
_PATIENT_BYTES, _ROBUST = 2e9, 3


def cohort(
    manifest: Any,
    folder: AnyPath,
    limits: RiskLimit | RiskModel | Sequence[RiskLimit] = (),
    *,
    context: Mapping[str, Any] | None = None,
    structures: Mapping[str, str | Sequence[str]] | None = None,
    ignore: Sequence[str] = (),
    accept: Sequence[str] = (),
    overrides: Sequence[str] = (),
    protocol: AnyPath | None = None,
    prescription: float | Mapping[str, float] | None = None,
    fractions: int | None = None,
    grid_mm: float | None = None,
    modality: str | None = None,
    machine: AnyPath | None = None,
    calibration: AnyPath | None = None,
    robust: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    force: bool = False,
    baseline: str = "protocol",
    tolerance_gy: float | None = None,
    beams: int | None = None,
    delivery: str | None = None,
    mlc: AnyPath | None = None,
    min_mu: float | None = None,
    time_limit_s: float | None = None,
    gantry_deg: Sequence[float] | None = None,
    engine: str = "pencil",
    primaries: int | None = None,
    solver: str = "native",
    no_harm: bool = False,
    energy: str | None = None,
) -> Cohort:
    """Plan and adapt each patient of a table into a folder. A patient that fails is reported, and the others go on.

    A row's own cells come before these arguments.

    Args:
        manifest: A CSV or Excel file, or a DataFrame. The column `dicom` has each patient's path.
        folder: Where the plans and the results table go.
        limits: They may be left to the columns `model` and `max_risk`, or be a model whose limit is in `max_risk`.
        context: Facts about the patient by name, in the units that the model states.
        structures: For standard names, the structure or structures of the file to use in place of the guess, such as
            `{"GTV": ["GTV-1", "GTV-2"]}`.
        ignore: Structures to read as though they were not there.
        accept: Checks that are to warn and not to stop, such as "frame". An error names its check.
        overrides: The density overrides, bolus and supports to apply: each NAME, NAME=STOPPING_POWER, or "all".
        protocol: The name of a built-in protocol, or the path of a TOML file. By default as for `plan`.
        prescription: The dose in Gy in place of the protocol's, as for `plan`.
        fractions: Their number, in place of the protocol's.
        grid_mm: The dose grid's spacing in mm, in place of the protocol's.
        modality: "proton" or "photon". By default as for `plan`.
        machine: For protons an MCsquare beam model file. For photons a linac: a built-in one, or a TOML file.
        calibration: A table of HU against density or stopping power, or an MCsquare scanner folder.
        robust: Also keeps the protocol's robust goals, and any risk limit, under set-up and range errors.
        workers: How many patients to plan at a time; by default as many as the cores and the memory allow.
        scheduler: The address or the scheduler file of a Dask cluster, to use in place of this computer.
        force: Plans even those again that an earlier run finished with the same inputs.
        baseline: "protocol" to plan each patient, or "clinical" to adapt the dose in each one's folder.
        tolerance_gy: By how much a goal may be worse than in a clinical dose. By default 0.5 Gy.
        beams: A number of beams, whose angles are searched for.
        delivery: For photons: "fluence", "imrt" or "vmat". "clinic" changes each patient's own plan.
        mlc: The collimator for those, as for `plan`.
        min_mu: For protons, the least MU a fraction of a spot that is used.
        time_limit_s: For each patient's planning, and again for the adaptation.
        gantry_deg: IEC 61217 angles, in place of the protocol's or the automatic ones.
        engine: "pencil", or "opentps" for protons by Monte Carlo.
        primaries: For "opentps", the protons to simulate for each spot.
        solver: "native", "clarabel" or "gurobi".
        no_harm: Makes the checks of each plan's review hard goals.
        energy: One of the linac's, such as "6FFF" or "10X". By default "6X", or else its first.

    Returns:
        The `Cohort`, with the patients in the table's order.

    Raises:
        InputError: If the table cannot be read, or no row can be planned.

    Example:
        >>> model = rtocl.load_model("rp-quantec-2010")
        >>> done = rtocl.cohort({"dicom": ["patients/lung"]}, "plans/all", rtocl.RiskLimit(model, 0.5), grid_mm=10)
        >>> [each.patient for each in done.patients if each.status != "failed"]
        ['lung']
    """
    options = PlanOptions.among(locals()).absolute()
    from rtocl.report.canvas import write_figure  # Matplotlib is slow to import

    if workers is not None and (workers < 1 or scheduler):
        raise InputError("--workers is 1 or more, and for this computer. A cluster has its own.")
    entries, folder = read_manifest(manifest), Path(folder).absolute()
    if isinstance(manifest, str | PathLike) and Path(manifest).resolve() == (folder / cohort_folder.TABLE).resolve():
        raise InputError(f"{manifest} is where the results table goes. Keep the manifest elsewhere.")
    baseline = "clinical" if is_clinical(baseline) or delivery == "clinic" else baseline
    deadline.check(time_limit_s)
    usual, built = options.setup()
    kind_of(built, usual).check(solver, robust=robust)
    spacing = usual.beams.grid_mm
    shared = Selection(structures, ignore=ignore, accept=accept, overrides=overrides)

    def job(entry: Entry) -> Job:
        if "dicom" not in entry.settings:
            raise InputError("it has no DICOM path. Give the patient's folder or zip.")
        own = _limits(entry, as_list(limits))
        reading, is_treated = entry.reading(shared), is_clinical(entry.settings.get("baseline", baseline))
        return Job(
            dicom=entry.path("dicom"),
            folder=cohort_folder.PatientFolder(folder, entry.name),
            reading={
                key: getattr(reading, key) for key in ("structures", "series", "structure_set", "ignore", "overrides")
            }
            | {"accept": sorted(reading.accepted)}
            | ({"doses": reading.doses, "dose_scale": reading.dose_scale} if is_treated else {}),
            is_treated=is_treated,
            options=_options(entry, options, is_treated=is_treated),
            solver=solver,
            no_harm=bool(no_harm),
            limits=own,
            context=_context(entry, own, context or {}),
            force=force,
            version=__version__,
        )

    jobs, done = list[Job](), dict[str, PatientResult]()
    for entry in entries:
        try:
            with located(entry.where):
                jobs.append(job(entry))
        except InputError as error:
            done[entry.name] = _failure(entry.name, error)
    if not jobs:
        raise InputError(f"No row can be planned. {done[entries[0].name].message}")
    cohort_folder.open_cohort(folder)
    each_bytes = _PATIENT_BYTES * max(5 / spacing, 1) ** 2 * (_ROBUST if robust else 1)
    progress.report("Planning patients", 0)
    if scheduler:
        ended = _named(jobs, on_cluster(cohort_jobs.run, jobs, scheduler))
    else:
        ended = _here(jobs, workers or workers_within(each_bytes))
    for result in ended:
        done[result.patient], status = result, "skipped" if result.skipped else result.status
        progress.remark(f"{len(done)} of {len(entries)}: {result.patient}, {status}")
        progress.report("Planning patients", len(done) / len(entries))
    simulated = any(limit.model.simulated for each in jobs for limit in each.limits)
    whole = Cohort(tuple(done[entry.name] for entry in entries), simulated, _unused(entries[0], context or {}, jobs))
    cohort_folder.write_cohort(whole, folder)
    with staged_file(folder / cohort_folder.FIGURE) as staged:
        write_figure(whole.figures()["cohort"], staged)
    return whole


def _options(entry: Entry, shared: PlanOptions, *, is_treated: bool) -> PlanOptions:
    """The row's own cells come first. What is for the other kind of baseline is left out."""
    own = replace(shared, beams=None, solver="native") if is_treated else replace(shared, tolerance_gy=None)
    if "protocol" in entry.settings:
        own = replace(own, protocol=entry.file_or_name("protocol"))
    if "fractions" in entry.settings:
        own = replace(own, fractions=round(read_number(entry.settings["fractions"], "fractions")))
    return replace(own, prescription=parse_prescription(entry.several("prescription")) or own.prescription)


def _max_risk(text: str) -> float | str:
    return LOWEST if text.lower() == LOWEST else read_number(text, "max_risk")


def _limits(entry: Entry, given: Sequence[Any]) -> tuple[RiskLimit, ...]:
    """The row's model and limit take the place of those that were given."""
    own: dict[str, Any] = {"model": load_model(entry.file_or_name("model"))} if "model" in entry.settings else {}
    own |= {"max_risk": _max_risk(entry.settings["max_risk"])} if "max_risk" in entry.settings else {}
    if own and len(given) > 1:
        raise InputError("its model or max_risk cannot stand for several limits. Give one --model, or empty the cell.")
    if given and all(isinstance(each, RiskLimit) for each in given):
        return tuple(replace(each, **own) for each in given)
    if len(own := ({"model": given[0]} if len(given) == 1 else {}) | own) < 2:
        raise InputError("it has no risk limit. Give --model and --max-risk, or the columns model and max_risk.")
    return (RiskLimit(**own),)


def _context(entry: Entry, limits: Sequence[RiskLimit], shared: Mapping[str, Any]) -> dict[str, Any]:
    """What the models need, checked before any planning. An empty cell takes the shared value, or else is missing."""
    cells, defaults = ({name_key(key): value for key, value in each.items()} for each in (entry.context, shared))
    given = cells | defaults | {key: value for key, value in cells.items() if value is not None}
    context = facts_for_risks(given)
    for model in (limit.model for limit in limits):
        own = {name: given[key] for name in (each.name for each in model.context) if (key := name_key(name)) in given}
        # The contours will give this one, so it has a stand-in here. Other columns serve the hints on misspellings.
        measured = own.get(GTV_CC.name) is None
        own = model.read_context({**dict.fromkeys(entry.context), **own} | ({GTV_CC.name: 1} if measured else {}))
        context |= {name: value for name, value in own.items() if not (measured and name == GTV_CC.name)}
    return context


def _unused(entry: Entry, shared: Mapping[str, Any], jobs: Sequence[Job]) -> tuple[str, ...]:
    used = {name_key(each.name) for job in jobs for limit in job.limits for each in limit.model.context}
    used |= {name_key(name) for job in jobs for name in job.context}
    unused = [name for name in dict.fromkeys([*entry.context, *shared]) if name_key(name) not in used]
    return (f"No model uses {', '.join(unused)}.",) if unused else ()


def _here(jobs: Sequence[Job], workers: int) -> Iterator[PatientResult]:
    """A finished patient is not worth starting a process for."""
    left = []
    for job in jobs:
        try:
            earlier = cohort_jobs.finished(job)
        except (InputError, OSError) as error:
            earlier = _failure(job.folder.name, error)
        if earlier:
            yield earlier
        else:
            left.append(job)
    yield from _named(left, on_cores(cohort_jobs.run, left, workers))


def _named(jobs: Sequence[Job], ended: Iterator[tuple[int, PatientResult | BaseException]]) -> Iterator[PatientResult]:
    for index, result in ended:
        yield _failure(jobs[index].folder.name, result) if isinstance(result, BaseException) else result


def _failure(name: str, error: BaseException) -> PatientResult:
    if isinstance(error, RtoclError):
        message = str(error)
    elif isinstance(error, OSError):
        message = f"{error.filename or 'A file'}: {error.strerror or error}. Check the free space and the permissions."
    elif isinstance(error, MemoryError):
        message = "The memory ran out. Use a coarser --grid or fewer --workers."
    else:
        message = "rtocl itself failed on this patient. Run rtocl plan and rtocl adapt on it alone to see where."
    return PatientResult(name, "failed", with_column_advice(message, "the manifest"))
