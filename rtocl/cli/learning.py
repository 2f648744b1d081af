"""The commands that make and use risk models."""

import json
import math
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import rtocl
from rtocl.cli.options import (
    Accept,
    Context,
    Doses,
    DoseScale,
    Facts,
    Figures,
    Force,
    Fractions,
    Horizon,
    Ignore,
    Json,
    Missing,
    OutFile,
    Sheet,
    Structures,
    StructureSet,
    Time,
    Units,
    check_out,
    read_facts,
    read_structures,
    table_options,
)
from rtocl.cli.results import show
from rtocl.cli.terminal import pairs, say, table, tell, warn, working
from rtocl.errors import InputError


def train(
    cohort: Annotated[Path, Argument(metavar="TABLE", help="CSV, Excel, SPSS or Stata, with a row for each patient.")],
    outcome: Annotated[str, Option(metavar="COL", help='A column of 0 and 1, or no and yes; or like "grade>=2".')],
    dose: Annotated[list[str], Option(metavar="COL=STRUCTURE:METRIC[:UNIT]", help="Binds a column to a plan metric.")],
    out: OutFile,
    feature: Annotated[
        list[str] | None, Option(metavar="COL", help="A context column; by default all others but identifiers.")
    ] = None,
    no_context: Annotated[bool, Option("--no-context", help="Use the dose columns alone.")] = False,
    learner: Annotated[
        str, Option(metavar="NAME", help="logistic, svm, tree, forest, boosting, network or auto.")
    ] = "auto",
    bootstrap: Annotated[int, Option(metavar="P", help="Make an ensemble of P fits to resampled cohorts.")] = 0,
    monotone: Annotated[bool, Option(help="Risk must not fall as a dose rises.")] = True,
    trust_region: Annotated[
        bool, Option("--trust-region", help="Keep the patients' numeric inputs in the file.")
    ] = False,
    fractions: Annotated[int | None, Option(metavar="N", help="The cohort's usual number of fractions.")] = None,
    seed: Annotated[int, Option(help="For folds and random learners.")] = 0,
    time: Time = None,
    horizon: Horizon = None,
    missing: Missing = None,
    unit: Units = None,
    sheet: Sheet = None,
    force: Force = False,
) -> None:
    """Learn a risk model from your own outcomes, and validate it.

    Example: rtocl train cohort.csv --outcome rp2 --dose mld=Lungs-GTV:Dmean --feature age --out mine.json
    """
    with working():
        from rtocl.report.outputs import training_paths

        if out.resolve() == cohort.resolve():
            raise InputError(f"--out {out} is the table itself. Choose another file.")
        if no_context and feature:
            raise InputError("--no-context and --feature contradict each other. Give one of them.")
        training_paths(out, force=force)
        result = rtocl.train(
            cohort,
            outcome=outcome,
            dose=dict(pairs(dose, "--dose", "mld=Lungs-GTV:Dmean")),
            features=[] if no_context else feature or None,
            learner=learner,
            bootstrap=bootstrap,
            monotone=monotone,
            trust_region=trust_region,
            fractions=fractions,
            name=out.stem,
            seed=seed,
            time=time,
            horizon=horizon,
            **table_options(missing, unit, sheet),
        )
        written = result.save(out, force=force)
    show(result)
    warn(result.warnings)
    say(f"\nWrote {', '.join(map(str, written))}.")


def risk(
    model: Annotated[str, Argument(metavar="MODEL", help="A published model, or a model file.")],
    subject: Annotated[
        Path, Argument(metavar="TABLE|PLAN|DICOM", help="A table of the model's inputs, a plan, or a treated patient.")
    ],
    outcome: Annotated[
        str | None, Option(metavar="COL", help="Also validate against this column of the table, as for train.")
    ] = None,
    set_: Facts = None,
    context: Context = None,
    structure: Structures = None,
    structure_set: StructureSet = None,
    rtdose: Doses = None,
    ignore: Ignore = None,
    accept: Accept = None,
    dose_scale: DoseScale = None,
    fractions: Fractions = None,
    time: Time = None,
    horizon: Horizon = None,
    missing: Missing = None,
    unit: Units = None,
    sheet: Sheet = None,
    out: Figures = None,
    as_json: Json = False,
    force: Force = False,
    on_top_of: Annotated[
        Path | None, Option(metavar="PLAN", help="Add the dose that this plan has as already given.")
    ] = None,
) -> None:
    """Predict the risk of each patient in a table, of a plan, or of a clinical dose in DICOM.

    Example: rtocl risk rp2-niezink-2023 plans/lung --set age=67 --set smoker=no
    """
    with working():
        from rtocl.io.dicom.files import is_archive
        from rtocl.io.staging import is_plan_folder

        loaded, facts, is_plan = rtocl.load_model(model), read_facts(context, set_), is_plan_folder(subject)
        if not subject.exists():
            raise InputError(f"{subject}: there is no such file or folder. Check the path.")
        single = subject.is_dir() or subject.name.upper() == "DICOMDIR" or is_archive(subject)
        if single and (outcome or missing or unit or sheet):
            raise InputError(
                "--outcome, --missing, --unit and --sheet are for a table. Leave them out for one patient."
            )
        if not outcome and (out or time or horizon):
            raise InputError("--out, --time and --horizon are for a validation. Give --outcome too.")
        if out:
            check_out(rtocl.Validation, out, force=force)
        read: Any
        if single and not is_plan:
            read = rtocl.load_treatment(
                subject,
                structures=read_structures(structure),
                structure_set=structure_set,
                doses=rtdose or (),
                ignore=ignore or (),
                accept=accept or (),
                dose_scale=dose_scale,
                fractions=fractions,
            )
            read = rtocl.load_plan(on_top_of).with_given(read) if on_top_of else read
        elif structure or structure_set or rtdose or ignore or accept or dose_scale or on_top_of:
            raise InputError(
                "--structure, --structure-set, --rtdose, --ignore, --accept, --dose-scale and --on-top-of "
                "choose among DICOM files. Leave them out here."
            )
        elif is_plan:
            read = rtocl.load_plan(subject)
        else:
            from rtocl.io.table_file import as_cohort

            read = as_cohort(subject, loaded.predictor.used, **table_options(missing, unit, sheet))
        has_interval = (loaded.has_interval or len(loaded.predictor.members) > 1) and not any(
            ".." in str(v) or isinstance(v, list) for v in facts.values()
        )
        risks = rtocl.predict_risk(loaded, read, context=facts, fractions=fractions, interval=has_interval)
        rows = [
            [None if math.isnan(value) else value for value in row] for row in risks.reshape(len(risks), -1).tolist()
        ]
        validation = (
            rtocl.validate(loaded, read, outcome=outcome, context=facts, time=time, horizon=horizon)
            if outcome
            else None
        )
        is_incomplete = single and _is_incomplete(loaded, read)
        if validation and out:
            validation.save(out, force=force)
    if single and not is_plan:
        _say_sources(loaded, read, tell if as_json else say)
    from rtocl.risk.applied import noun_of
    from rtocl.risk.cohort_table import patient_labels

    if as_json:
        result: dict[str, Any] = {"risk": rows[0][0] if single else [row[0] for row in rows]}
        result |= {"interval": rows[0][1:] if single else [row[1:] for row in rows]} if has_interval else {}
        result |= {} if single else {"patient": patient_labels(read)}
        result |= {"simulated": True} if loaded.simulated else {}
        result |= {"benefit": True} if loaded.benefit else {}
        result |= {"incomplete": True} if is_incomplete else {}
        say(json.dumps((validation.summary() if validation else {}) | result))
        return
    shown = [["" if value is None else loaded.show(value) for value in row] for row in rows]
    if single:
        say(
            f"{loaded.name}: {noun_of(loaded)} {shown[0][0]}"
            + (
                f" (95% {'interval' if loaded.uncertainty else 'of its models'}: {' to '.join(shown[0][1:])})"
                if has_interval
                else ""
            )
            + (" (from an incomplete dose)" if is_incomplete else "")
        )
    else:
        header = ("Patient", "Probability" if loaded.benefit else "Risk", *(("2.5%", "97.5%") if has_interval else ()))
        table(header, [(label, *row) for label, row in zip(patient_labels(read), shown, strict=True)])
    if validation:
        say()
        show(validation)
        tell(f"Wrote {out}." if out else "For the calibration plot and the decision curve, add --out DIR.")


def _is_incomplete(model: Any, subject: Any) -> bool:
    from rtocl.analysis.prediction import lacking_inputs

    return bool(lacking_inputs(subject, model))


def _say_sources(model: Any, treatment: Any, write: Callable[[str], None]) -> None:
    from rtocl.evaluation.phases import CourseDose
    from rtocl.patient.structure_set import origin_of

    features = [each.feature for each in model.dose.values()]
    for source in treatment.sources(
        [*(each.structure for each in features), *(["GTV"] if "gtv_cc" in model.predictor.inputs else [])]
    ):
        write(f"{source}.")
    for each in features:
        value, origin = (
            treatment.evaluator.measure(each, treatment.dose),
            origin_of(each.structure, treatment.structures, treatment.origins),
        )
        phases = CourseDose.of(treatment.dose).describe_phases() or f"{treatment.evaluator.fractions} fractions"
        course = f", for {phases}" if each.metric.correction else ""
        write(f"{each} = {value:.2f} {each.metric.unit} ({origin}){course}")


def recalibrate(
    model: Annotated[str, Argument(metavar="MODEL", help="A published model, or a model file.")],
    cohort: Annotated[Path, Argument(metavar="TABLE", help="Your patients, with the model's inputs and the outcome.")],
    outcome: Annotated[str, Option(metavar="COL", help="As for train.")],
    out: OutFile,
    update: Annotated[
        str, Option(metavar="auto|intercept|slope", help="By default, the slope only if it is needed.")
    ] = "auto",
    set_: Facts = None,
    context: Context = None,
    time: Time = None,
    horizon: Horizon = None,
    missing: Missing = None,
    unit: Units = None,
    sheet: Sheet = None,
    force: Force = False,
) -> None:
    """Fit a model to your own cohort, by its intercept and if need be its slope.

    Example: rtocl recalibrate rp2-niezink-2023 external.csv --outcome rp2 --out ours.json
    """
    with working():
        from rtocl.io.staging import check_files

        if out.resolve() == cohort.resolve():
            raise InputError(f"--out {out} is the table itself. Choose another file.")
        check_files([out], force=force)
        result = rtocl.recalibrate(
            model,
            cohort,
            outcome=outcome,
            context=read_facts(context, set_),
            update=update,
            name=out.stem,
            time=time,
            horizon=horizon,
            **table_options(missing, unit, sheet),
        )
        result.save(out, force=force)
    show(result)
    warn(result.warnings)
    say(f"\nWrote {out}.")


def simulate(
    out: OutFile,
    patients: Annotated[int, Option(help="How many.")] = 500,
    seed: Annotated[int, Option(help="The same seed gives the same cohort.")] = 0,
    force: Force = False,
) -> None:
    """Write a simulated lung cancer cohort as CSV, to try training on. It holds no real patient.

    Example: rtocl simulate --out cohort.csv
    """
    with working():
        from rtocl.io.staging import check_files
        from rtocl.io.table_file import write_table
        from rtocl.risk.simulation import TRUE_RISK

        check_files([out], force=force)
        cohort = rtocl.simulate_cohort(patients, seed=seed)
        write_table(cohort, out)
    say(f"Wrote {patients} SIMULATED patients to {out}; {cohort['rp2'].sum()} have the outcome rp2.")
    say(f"Its true risk is made up: {TRUE_RISK}")
