"""One question has one answer, and a looser limit never has a worse one."""

import numpy as np
import pytest
from hypothesis import Phase, example, given, settings
from hypothesis import strategies as st

import rtocl
from tests.io.dicom.exports import Export

BEAMS = {"gantry_deg": [0, 180, 240, 300], "grid_mm": 12, "beamlet_mm": 14}
GOALS = ["PTV D95 >= 57 Gy", "Body D0.1cc <= 69 Gy"]
WITHIN = 0.005


class Asked:
    """A plan, a model, and the range of limits that bind."""

    def __init__(self, plan, folder):
        self.plan, self.model, self.folder = plan, rtocl.load_model("rp-quantec-2010"), folder
        plan.save(folder)
        self.lowest = self.answer("lowest")
        risk = self.lowest.risks[0]
        self.ends = risk.max_risk, min(risk.baseline, risk.replanned or 1)
        self.free = plan.workspace.problem().core.value(self.lowest.original.replan)

    def answer(self, limit, plan=None):
        return rtocl.adapt(plan or self.plan, rtocl.RiskLimit(self.model, limit))

    def limit(self, share):
        return float(np.interp(share, [0, 1], self.ends))


@pytest.fixture(scope="module", params=["default objective", "clinical dose"])
def asked(request, small_patient, small_dicom, small_plan, small_folder, tmp_path_factory):
    folder = tmp_path_factory.mktemp("asked")
    if request.param == "default objective":
        # The first soft goal stands in the limit's way, and the second is out of reach.
        soft_goals = ["PTV D99 >= 55 Gy", "Heart Dmean <= 0.01 Gy"]
        protocol = rtocl.load_protocol({"prescription": 60, "goals": GOALS, "soft_goals": soft_goals, "beams": BEAMS})
        return Asked(rtocl.plan(small_patient, protocol, modality="photon"), folder / "plan")
    export = Export(small_folder / "dicom", folder / "007", small_plan.metric("Lungs-GTV", "Dmean"))
    export.dose("RD", 1, [export.plan("A", 33, 66)])
    treatment = rtocl.load_treatment(export.add_ct(small_dicom))
    return Asked(rtocl.plan(treatment, grid_mm=12, tolerance_gy=3, gantry_deg=[200, 290]), folder / "plan")


@settings(max_examples=3, phases=[Phase.generate])
@example(0.0625, 0.001)
@given(st.floats(0.05, 0.99), st.floats(0.001, 0.3))
def test_a_looser_limit_is_never_worse_and_the_baseline_is_best(asked, share, more):
    tight, loose = (asked.answer(asked.limit(each)).objective for each in (share, min(share + more, 0.999)))
    assert asked.free * (1 - WITHIN) <= loose <= tight * (1 + WITHIN)


@settings(max_examples=2, phases=[Phase.generate])
@given(st.floats(0.2, 0.95), st.floats(0.2, 0.95))
def test_earlier_questions_and_saving_change_nothing(asked, share, earlier):
    asked.answer(asked.limit(earlier))
    again, first = (asked.answer(asked.limit(share), plan) for plan in (None, rtocl.load_plan(asked.folder)))
    assert again.objective == pytest.approx(first.objective, rel=WITHIN)


def test_the_lowest_risk_has_the_best_plan_at_that_risk(asked):
    assert asked.ends[0] < 0.98 * asked.ends[1]
    typed = asked.answer(asked.ends[0], rtocl.load_plan(asked.folder))
    assert asked.lowest.objective <= typed.objective * (1 + WITHIN)
    assert asked.answer("lowest", asked.answer(asked.limit(0.5))).risks[0].max_risk == asked.ends[0]
    with pytest.raises(rtocl.InfeasibleError) as caught:
        asked.answer(0.99 * asked.ends[0])
    assert caught.value.lowest_risk == asked.ends[0]
