"""The recipe of docs/architecture.md for an engine of one's own, as it stands there."""

import re
import subprocess
import sys
from dataclasses import dataclass

import numpy as np
import pytest

import rtocl
from rtocl.dose.photon.engine import PhotonPencilBeam
from rtocl.dose.proton.engine import ProtonEngine, ProtonPencilBeam
from tests.helpers import ROOT, write_protocol

(RECIPE,) = re.findall(r"(?s)```python\n(.*?)\n\n\nplan = ", (ROOT / "docs/architecture.md").read_text("utf-8"))


@pytest.mark.slow
def test_it_reaches_a_vmat_plan_and_all_that_follows(small_patient, small_dicom, tmp_path, monkeypatch):
    exec(RECIPE, names := {"__name__": __name__})
    used = []

    def spied(method):
        def call(self, *arguments, **options):
            used.append(type(self))
            return method(self, *arguments, **options)

        return call

    monkeypatch.setattr(PhotonPencilBeam, "deposit", spied(PhotonPencilBeam.deposit))
    monkeypatch.setattr(PhotonPencilBeam, "views", spied(PhotonPencilBeam.views))
    protocol = write_protocol(tmp_path, ["PTV D95 >= 52 Gy"], gantry=(240, 280))
    engine = names["DenserTissue"](factor=1.3)
    rtocl.plan(small_patient, protocol, engine=engine, delivery="vmat", beams=2, grid_mm=12).save(tmp_path / "plan")
    plan, model = rtocl.load_plan(tmp_path / "plan"), rtocl.load_model("rp-quantec-2010")
    adapted = rtocl.adapt(plan, rtocl.RiskLimit(model, 0.99 * rtocl.predict_risk(model, plan)[0]))
    rtocl.verify(adapted, monte_carlo=False)
    assert set(used) == {type(engine)}
    assert (plan.matrix.engine, "denser tissue" in plan.summary()["engine"]) == (engine, True)
    assert all(beam.is_arc for beam in adapted.beams)

    # The same leaves and MU give more dose by rtocl's own engine, which attenuates less.
    usual = rtocl.recompute(small_dicom, tmp_path / "plan/dicom/RP.dcm", accept=["prescription"])
    assert usual.metric("GTV", "Dmean") > 1.03 * plan.metric("GTV", "Dmean")

    # A process without the class opens the plan, and computes nothing with another engine.
    code = "import rtocl, sys; plan = rtocl.load_plan(sys.argv[1]); print(plan.coverage_gy); rtocl.verify(plan)"
    done = subprocess.run([sys.executable, "-c", code, tmp_path / "plan"], capture_output=True, text=True, check=False)
    assert np.isclose(float(done.stdout), plan.coverage_gy)
    assert re.search("InputError: This needs the plan's dose engine, .*DenserTissue", done.stderr)


def test_an_engine_of_the_other_modality_is_refused(small_patient):
    with pytest.raises(rtocl.InputError, match="not one of protons"):
        rtocl.plan(small_patient, engine=PhotonPencilBeam(), modality="proton")


@dataclass(frozen=True, kw_only=True)
class ByColumns(ProtonEngine):
    factor: float = 2.0

    def deposit(self, *arguments):
        return self.factor * ProtonPencilBeam().deposit(*arguments).tocsc()


def test_a_proton_engine_needs_only_a_deposit(small_patient, small_protocol, small_plan, tmp_path):
    rtocl.plan(small_patient, small_protocol, engine=ByColumns()).save(tmp_path / "plan")
    plan = rtocl.load_plan(tmp_path / "plan")
    assert plan.monitor_units == pytest.approx(small_plan.monitor_units / 2, rel=0.01)
    assert "engine ByColumns" in plan.summary()["engine"]
    assert ("has not checked" in plan.caveats[0], "Monte Carlo" in " ".join(plan.caveats)) == (True, False)
    assert rtocl.adapt(plan, rtocl.RiskLimit(rtocl.load_model("rp-quantec-2010"), 0.9)).commands == ()


class NoDataclass(ProtonPencilBeam):
    def __init__(self, factor=1.0, **others):
        super().__init__(**others)
        object.__setattr__(self, "factor", factor)


class BeamletsOnly(PhotonPencilBeam):
    def deposit(self, *arguments):
        return super().deposit(*arguments) / 2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"engine": NoDataclass(1.2)}, "frozen dataclass"),
        ({"engine": ByColumns}, "Give an instance"),
        ({"engine": ByColumns(factor=-1.0)}, "ByColumns.deposit: .* negative"),
        ({"engine": BeamletsOnly(), "delivery": "imrt"}, "no views of its own"),
    ],
)
def test_an_engine_that_would_give_a_wrong_dose_is_refused(small_patient, small_protocol, options, message):
    with pytest.raises(rtocl.InputError, match=message):
        rtocl.plan(small_patient, small_protocol, **options)
