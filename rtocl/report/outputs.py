"""What each kind of result writes and draws. A result picks its own part of `Outputs`, through `_runtime/result.py`.

Modules are imported where they are used, as Matplotlib, Plotly and CVXPY each take up to a second to load.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import ExitStack, nullcontext
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, Generic, TypeVar

from rtocl._runtime import progress
from rtocl._runtime.arguments import AnyPath
from rtocl._runtime.forks import alongside
from rtocl.adaptation.sweep import Sweep
from rtocl.errors import InputError
from rtocl.io import plan_folder, sweep_folder
from rtocl.io.model_file import write_model
from rtocl.io.staging import check_files, check_target, staged_file, staged_folder
from rtocl.io.summary import summarise
from rtocl.planning.plan import Plan
from rtocl.report import machines, text
from rtocl.risk.model import RiskModel

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from rtocl.analysis.comparison import Comparison
    from rtocl.analysis.explanation import Explanation
    from rtocl.analysis.modalities import ModalitySelection
    from rtocl.analysis.verification import Verification
    from rtocl.commissioning.result import Commissioning
    from rtocl.risk.training import Training
    from rtocl.risk.validation import Validation

_TRAINING_FIGURES = ("roc", "calibration", "decision", "tree")
_R = TypeVar("_R")
Figures = dict[str, "Figure"]


class _Folder(ABC, Generic[_R]):
    """`contents` are the files that it may hold."""

    contents: Sequence[str]

    @abstractmethod
    def summary(self, result: _R) -> dict[str, Any]: ...

    @abstractmethod
    def figures(self, result: _R) -> Figures: ...

    @abstractmethod
    def write(self, result: _R, folder: Path) -> None:
        """All but the figures."""

    def drawings(self, result: _R) -> Sequence[Callable[[], Figures]]:
        """Jobs that together give the figures. Two processes may take them by turns."""
        return [partial(self.figures, result)]

    def finish(self, result: _R, folder: Path) -> None:
        """What needs the figures' files."""

    def check(self, folder: AnyPath, *, force: bool) -> None:
        check_target(Path(folder), self.contents, force=force)

    def save(self, result: _R, folder: AnyPath, *, force: bool) -> None:
        import matplotlib  # noqa: F401 (once for all processes: a report needs its colours too)

        def draw() -> None:
            from rtocl.report.canvas import write_figure

            def write(jobs: Sequence[Callable[[], Figures]]) -> None:
                for job in jobs:
                    for name, figure in job().items():
                        write_figure(figure, staged / f"{name}.png")

            jobs = self.drawings(result)
            with alongside(partial(write, jobs[1::2])) if len(jobs) > 1 else nullcontext():
                write(jobs[::2])

        with staged_folder(Path(folder), self.contents, force=force) as staged:
            progress.report("Writing the results")
            with alongside(draw):
                self.write(result, staged)
                progress.report("Drawing figures")
            self.finish(result, staged)


class _PlanFolder(_Folder[Plan]):
    contents = plan_folder.CONTENTS

    def summary(self, result: Plan) -> dict[str, Any]:
        return summarise(result)

    def figures(self, result: Plan) -> Figures:
        return {name: figure for job in self.drawings(result) for name, figure in job().items()}

    def drawings(self, result: Plan) -> Sequence[Callable[[], Figures]]:
        from rtocl.report.figures import drawings_of

        return drawings_of(result)

    def write(self, result: Plan, folder: Path) -> None:
        plan_folder.write_plan(result, folder)
        if not self._holds_figures(result):
            self._write_report(result, folder)

    def finish(self, result: Plan, folder: Path) -> None:
        if self._holds_figures(result):
            self._write_report(result, folder)

    @staticmethod
    def _holds_figures(plan: Plan) -> bool:
        """Whether its report does."""
        return plan.case.is_anchored or plan.case.earlier is not None

    @staticmethod
    def _write_report(plan: Plan, folder: Path) -> None:
        from rtocl.report.page import write_plan_report

        write_plan_report(plan, folder)


class _SweepFolder(_Folder[Sweep]):
    contents = sweep_folder.CONTENTS

    def summary(self, result: Sweep) -> dict[str, Any]:
        return sweep_folder.summarise_sweep(result)

    def figures(self, result: Sweep) -> Figures:
        from rtocl.report.sweeps import draw_sweep

        return draw_sweep(result)

    def write(self, result: Sweep, folder: Path) -> None:
        from rtocl.report.page import write_sweep_report

        sweep_folder.write_sweep(result, folder)
        write_sweep_report(result, folder)


class _VerificationFolder(_Folder["Verification"]):
    contents = ("verification.json", "robustness.png", "monte_carlo.png")

    def summary(self, result: "Verification") -> dict[str, Any]:
        from rtocl.io.result_folders import summarise_verification

        return summarise_verification(result)

    def figures(self, result: "Verification") -> Figures:
        from rtocl.report.checks import draw_verification

        return draw_verification(result)

    def write(self, result: "Verification", folder: Path) -> None:
        from rtocl.io.result_folders import write_verification

        write_verification(result, folder)


class _ComparisonFolder(_Folder["Comparison"]):
    contents = ("comparison.json", "comparison.csv", "comparison.png")

    def summary(self, result: "Comparison") -> dict[str, Any]:
        from rtocl.io.result_folders import summarise_comparison

        return summarise_comparison(result)

    def figures(self, result: "Comparison") -> Figures:
        from rtocl.report.checks import draw_comparison

        return draw_comparison(result)

    def write(self, result: "Comparison", folder: Path) -> None:
        from rtocl.io.result_folders import write_comparison

        write_comparison(result, folder)


class _ModalitiesFolder(_Folder["ModalitySelection"]):
    contents = (
        *("summary.json", "report.html", "comparison.csv", "comparison.png", "doses.png", "photon", "proton"),
        *(f"{arm}/{name}" for arm in ("photon", "proton") for name in plan_folder.CONTENTS),
    )

    def summary(self, result: "ModalitySelection") -> dict[str, Any]:
        from rtocl.io.result_folders import summarise_modalities

        return summarise_modalities(result)

    def figures(self, result: "ModalitySelection") -> Figures:
        from rtocl.report.checks import draw_comparison, draw_doses

        return draw_comparison(result.comparison) | {"doses": draw_doses(result.photon, result.comparison)}

    def write(self, result: "ModalitySelection", folder: Path) -> None:
        from rtocl.io.result_folders import write_modalities

        write_modalities(result, folder)
        for name, plan in result.arms.items():
            plan.save(folder / name)

    def finish(self, result: "ModalitySelection", folder: Path) -> None:
        from rtocl.report.page import write_modalities_report

        write_modalities_report(result, folder)


class _ValidationFolder(_Folder["Validation"]):
    contents = ("validation.json", "roc.png", "calibration.png", "decision.png")

    def summary(self, result: "Validation") -> dict[str, Any]:
        from rtocl.io.validation_folder import summarise_validation

        return summarise_validation(result)

    def figures(self, result: "Validation") -> Figures:
        from rtocl.report.models import draw_validation

        return draw_validation(result)

    def write(self, result: "Validation", folder: Path) -> None:
        from rtocl.io.validation_folder import write_validation

        write_validation(result, folder)


class _ExplanationFolder(_Folder["Explanation"]):
    contents = ("explanation.json", "explanation.png", "tree.png")

    def summary(self, result: "Explanation") -> dict[str, Any]:
        from rtocl.io.result_folders import summarise_explanation

        return summarise_explanation(result)

    def figures(self, result: "Explanation") -> Figures:
        from rtocl.report.explanations import draw_explanation

        return draw_explanation(result)

    def write(self, result: "Explanation", folder: Path) -> None:
        from rtocl.io.result_folders import write_explanation

        write_explanation(result, folder)


def training_paths(file: AnyPath, *, force: bool) -> dict[str, Path]:
    """The files that `Training.save` may write, once it is clear that it may."""
    path = Path(file)
    paths = {"model": path} | {name: path.parent / f"{path.stem}-{name}.png" for name in _TRAINING_FIGURES}
    check_files(list(paths.values()), force=force)
    return paths


def check_linac_file(path: Path, *, force: bool) -> None:
    if path.suffix.lower() != ".toml":
        raise InputError(f"{path}: a linac's file has to end in .toml. Choose another --out.")
    check_files([path], force=force)


class Outputs:
    text = text
    sweep_rows = staticmethod(sweep_folder.sweep_rows)
    plan = _PlanFolder()
    sweep = _SweepFolder()
    verification = _VerificationFolder()
    comparison = _ComparisonFolder()
    modalities = _ModalitiesFolder()
    validation = _ValidationFolder()
    explanation = _ExplanationFolder()

    @staticmethod
    def save_model(model: RiskModel, path: Path, *, force: bool) -> None:
        check_files([path], force=force)
        write_model(model, path)

    @staticmethod
    def draw_commissioning(result: "Commissioning") -> Figures:
        from rtocl.report.beam_curves import draw_energy

        return {name: draw_energy(each) for name, each in result.energies.items()}

    @staticmethod
    def save_commissioning(result: "Commissioning", path: Path, *, force: bool) -> list[Path]:
        from rtocl.dose.photon.machine import LINACS
        from rtocl.io.machine_file import machine_text
        from rtocl.report.canvas import write_figure

        check_linac_file(path, force=force)
        paths = {name: path.with_name(f"{path.stem}-{name}.png") for name in result.energies}
        check_files(list(paths.values()), force=force)
        machine = replace(result.machine, name=f"own {path.stem}" if path.stem.lower() in LINACS else path.stem)
        with ExitStack() as stack:
            written = machine_text(machine, machines.file_remarks(result))
            stack.enter_context(staged_file(path)).write_text(written, encoding="utf-8")
            for name, figure in result.figures().items():
                write_figure(figure, stack.enter_context(staged_file(paths[name])))
        return [path, *paths.values()]

    @staticmethod
    def draw_training(training: "Training") -> Figures:
        from rtocl.report.models import draw_training

        return draw_training(training)

    @staticmethod
    def save_training(training: "Training", path: Path, *, force: bool) -> list[Path]:
        from rtocl.report.canvas import write_figure

        paths, drawn = training_paths(path, force=force), training.figures()
        with ExitStack() as stack:
            write_model(training.model, stack.enter_context(staged_file(path)))
            for name, figure in drawn.items():
                write_figure(figure, stack.enter_context(staged_file(paths[name])))
        for name in set(_TRAINING_FIGURES) - set(drawn):
            paths[name].unlink(missing_ok=True)  # it would show the model that was replaced
        return [path, *(paths[name] for name in drawn)]
