"""The commands that make and use risk models."""

import json
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import rtocl
from rtocl.cli.options import Context, Facts, Force, Json, read_facts
from rtocl.cli.terminal import pairs, say, table, warn, working
from rtocl.errors import InputError

OutFile = Annotated[Path, Option(metavar="FILE", help="The file to write.")]


def train(
    cohort: Annotated[Path, Argument(metavar="TABLE", help="CSV or Excel, with a row for each patient.")],
    outcome: Annotated[str, Option(metavar="COL", help="The column with the outcome: 0 and 1, or no and yes.")],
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
    force: Force = False,
) -> None:
    """Learn a risk model from your own outcomes, and validate it.

    Example: rtocl train cohort.csv --outcome rp2 --dose mld=Lungs-GTV:Dmean --feature age --out rp2.json
    """
    with working():
        from rtocl._api.learning import check_training_target

        if out.resolve() == cohort.resolve():
            raise InputError(f"--out {out} is the table itself. Choose another file.")
        if no_context and feature:
            raise InputError("--no-context and --feature contradict each other. Give one of them.")
        check_training_target(out, force=force)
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
        )
        written = result.save(out, force=force)
    best = min(result.errors.values())
    rows = [(name, f"{error:.4f}", "chosen" * (error == best)) for name, error in result.errors.items()]
    table(("Candidate", "Brier score in selection", ""), rows)
    say(f"\n{result.model.name}: {result.model.source}.")
    say(result.model.validation.replace(": ", ":\n  ").replace("; ", "\n  "))
    warn(result.warnings)
    say(f"\nWrote {', '.join(map(str, written))}.")


def risk(
    model: Annotated[str, Argument(metavar="MODEL", help="A published model, or a model file.")],
    subject: Annotated[Path, Argument(metavar="TABLE|PLAN", help="A table with the model's inputs, or a plan folder.")],
    outcome: Annotated[
        str | None, Option(metavar="COL", help="Also validate against this column of the table.")
    ] = None,
    set_: Facts = None,
    context: Context = None,
    as_json: Json = False,
) -> None:
    """Predict the risk of each patient in a table, or of a plan.

    Example: rtocl risk rp2-niezink-2023 plans/lung --set age=67 --set smoker=no
    """
    with working():
        from rtocl._api.learning import as_table, validate

        loaded = rtocl.load_model(model)
        if (is_plan := subject.is_dir()) and outcome:
            raise InputError("--outcome names a column of a table. Leave it out for a plan.")
        read: Any = rtocl.load_plan(subject) if is_plan else as_table(subject, loaded.predictor.used)
        risks = rtocl.predict_risk(loaded, read, context=read_facts(context, set_))
        validation = validate(read, risks, outcome) if outcome else None
    if as_json:
        result: dict[str, Any] = {"risk": risks[0] if is_plan else risks.tolist()}
        result |= {"simulated": True} if loaded.simulated else {}
        if validation:
            result |= {key: getattr(validation, key) for key in ("auc", "auc_interval", "brier", "calibration_slope")}
        say(json.dumps(result))
    elif is_plan:
        say(f"{loaded.name}: risk {loaded.show(risks[0])}")
    else:
        table(("Patient", "Risk"), [(str(number), loaded.show(value)) for number, value in enumerate(risks, start=1)])
        if validation:
            say(f"\n{validation}")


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
        from rtocl.io.staging import check_files, staged_file
        from rtocl.risk.simulation import TRUE_RISK

        check_files([out], force=force)
        cohort = rtocl.simulate_cohort(patients, seed=seed)
        with staged_file(out) as staged:
            cohort.to_csv(staged, index=False)
    say(f"Wrote {patients} SIMULATED patients to {out}; {cohort['rp2'].sum()} have the outcome rp2.")
    say(f"Its true risk is made up: {TRUE_RISK}")
