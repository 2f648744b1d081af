import io
from pathlib import Path

import rtocl
from rtocl.report.changes import draw_changes


def test_the_spots_log_scale_has_numbers_that_can_be_read():
    plan = rtocl.load_plan(Path(__file__).parents[1] / "fixtures/format3/own-spots")
    figure = draw_changes(plan.case.technique, plan.variables, "")["spots"]
    figure.savefig(io.BytesIO())
    axes = next(each for each in figure.axes if each.get_xscale() == "log")
    assert [float(label.get_text()) for label in axes.get_xticklabels()] == list(axes.get_xticks())
