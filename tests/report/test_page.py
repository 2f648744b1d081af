"""report.html in headless Chromium, with the network off."""

import hashlib
import itertools
import os
import re
import shlex
import shutil
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import shapely
from playwright.sync_api import sync_playwright
from scipy.interpolate import RegularGridInterpolator

import rtocl
from rtocl.report.review import worse_sentences
from tests.helpers import lacks, run, write_protocol
from tests.io.dicom import forms

TAGGED = "<b>x</b></script><img src=x onerror=alert(1)>"


@pytest.fixture(scope="module")
def browser():
    if not (
        program := os.environ.get("RTOCL_CHROMIUM") or shutil.which("chromium") or shutil.which("chromium-browser")
    ):
        lacks("no chromium on PATH; set RTOCL_CHROMIUM")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program, args=["--disable-background-networking"])


@pytest.fixture
def show(browser, tmp_path):
    """Opens a copy of a report, away from its folder. Any error, dialog or request fails the test."""
    context, faults = browser.new_context(offline=True, viewport={"width": 1100, "height": 900}), []

    def open_page(folder, width=1100):
        address, page = shutil.copy(folder / "report.html", tmp_path / "alone.html").as_uri(), context.new_page()
        page.set_viewport_size({"width": width, "height": 900})
        page.on("pageerror", faults.append)
        page.on("dialog", lambda dialog: (faults.append(dialog.message), dialog.dismiss()))
        page.on("console", lambda message: message.type == "error" and faults.append(message.text))
        page.on("request", lambda r: r.url.startswith((address, "data:", "blob:")) or faults.append(r.url))
        page.goto(address)
        page.wait_for_selector("body[data-drawn]")
        return page

    yield open_page
    context.close()
    assert not faults


@pytest.fixture(scope="module")
def adapted(small_dicom, tmp_path_factory):
    """A plan and its folder, with markup in the names of a structure, the protocol and the model."""
    root = tmp_path_factory.mktemp("report")
    dicom = shutil.copytree(small_dicom, root / "DICOM")
    forms.edit([forms.structure_file(dicom)], lambda d: forms.add_roi(d, TAGGED, forms.roi(d, "Heart").ContourSequence))
    protocol = write_protocol(root, ["PTV D95 >= 55 Gy", f"{TAGGED} Dmean <= 60 Gy"])
    protocol.write_text(f'name = "{TAGGED}"\n' + protocol.read_text())
    patient = rtocl.load_patient(dicom, structures={"Esophagus": "Heart"})
    baseline = rtocl.plan(patient, protocol, gantry_deg=[190, 280])
    model = replace(rtocl.load_model("rp2-niezink-2023"), name="<i>mine", source=TAGGED, simulated=True)
    model.save(root / "<i>mine.json")
    limit = model.predict({"mld": 0.92 * baseline.metric("Lungs-GTV", "Dmean"), "age": 70, "smoker": 0})[0]
    plan = rtocl.adapt(
        baseline, rtocl.RiskLimit(model, limit), context={"age": (65, 70), "smoker": False, "name": "Doe Jane"}
    )
    plan.save(root / "plan")
    return baseline, plan, root / "plan"


def hover(page, plot, x, y):
    """Move the mouse to a point in a chart's own units, and read the label."""
    plot.scroll_into_view_if_needed()
    left, top = plot.evaluate(
        """(plot, [x, y]) => {
            const [box, {xaxis, yaxis}] = [plot.getBoundingClientRect(), plot._fullLayout];
            return [box.left + xaxis._offset + xaxis.l2p(x), box.top + yaxis._offset + yaxis.l2p(y)];
        }""",
        [x, y],
    )
    page.mouse.move(left, top)
    return plot.locator(".hovertext").text_content()


def test_it_leads_with_the_verdict(show, adapted):
    baseline, plan, folder = adapted
    page, risk = show(folder), plan.risks[0]
    cards = page.locator(".card strong").all_inner_texts()
    assert cards[0] == f"{risk.baseline:.4g} → {risk.risk:.4g}"
    assert cards[-2:] == [f"{baseline.metric('PTV', 'D98'):.1f} → {plan.metric('PTV', 'D98'):.1f} Gy", "2 of 2"]
    assert page.locator("#worse li").all_inner_texts() == worse_sentences(plan)
    assert f"{risk.model.outcome} falls from {risk.baseline:.1%} to {risk.risk:.1%}" in page.inner_text("#answers")
    assert re.search("Every goal of the protocol is met.*--min-mu", page.inner_text("#answers"), re.DOTALL)
    assert page.locator(".cards").bounding_box()["y"] < 550 < page.locator("#method").bounding_box()["y"]
    assert page.inner_text("#case").startswith(baseline.case_name)
    assert "-0.00" not in page.inner_text("#metrics")
    assert re.match("Synthetic patient. .*SIMULATED.* Research software", page.inner_text(".notice"))
    assert page.inner_text("#constraints blockquote") == risk.constraint
    assert risk.model.limits in page.inner_text(".model")
    assert page.locator("#warnings li").all_inner_texts() == list(plan.warnings)


def test_a_curve_shows_its_value_and_names_stay_text(show, adapted):
    _, plan, folder = adapted
    page = show(folder)
    assert page.locator("section img, section i:not(:empty), td b, dd b").count() == 0
    assert TAGGED in page.inner_text("#metrics")
    assert "Doe Jane" not in page.content()
    volume = plan.metric("Lungs-GTV", "V20")
    label = hover(page, page.locator("#dvh"), 20, volume)
    percent, gy = re.fullmatch(r"Lungs-GTV, adapted([\d.]+)% gets at least ([\d.]+) Gy", label).groups()
    assert (float(percent), float(gy)) == pytest.approx((plan.metric("Lungs-GTV", f"V{gy}"), 20), abs=0.11)

    for box in page.locator("#structures input").all():
        box.set_checked(box.get_attribute("value") == TAGGED)
    assert page.locator("#dvh .scatterlayer .trace").count() == 2
    assert page.evaluate("panels[0].data.filter(t => t.mode).every(t => t.meta.structure.startsWith('<b>'))")
    assert hover(page, page.locator("#dvh"), 1, plan.metric(TAGGED, "V1")).startswith(TAGGED)


@pytest.mark.parametrize(("name", "across", "up"), [("axial", 0, 1), ("coronal", 0, 2), ("sagittal", 1, 2)])
def test_the_viewer_shows_the_plans_doses_where_they_are(show, adapted, name, across, up):
    baseline, plan, folder = adapted
    page, normal = show(folder), 3 - across - up
    page.select_option("#plane", name)
    page.wait_for_selector(f"#place:has-text('{name}')")
    start = page.inner_text("#place")
    page.press("#slice", "ArrowRight")
    assert page.inner_text("#place") != start
    # The voxel of this slice whose dose changes most.
    place = float(re.search(r"= (\S+) mm", page.inner_text("#place"))[1])
    centres = plan.dose.grid.centres(np.arange(plan.dose.grid.voxels))
    change = (plan.dose.values - baseline.dose.values) * plan.case.patient.structures["Body"].mask(plan.dose.grid)
    voxel = np.argmax(np.abs(change).ravel() * (centres[:, normal] == place))
    point, before, after = centres[voxel], baseline.dose.values.flat[voxel], plan.dose.values.flat[voxel]
    assert abs(after - before) > 1
    panels = page.locator("#panels > div").all()
    labels = [hover(page, panel, point[across], point[up]) for panel in panels]
    shown = [float(label.split()[0].replace("\N{MINUS SIGN}", "-")) for label in labels]
    assert shown == pytest.approx([before, after, after - before], abs=0.011)

    # The tumour is an ellipsoid, whose contour has its centre; and the CT is denser there than in the lung around.
    x, y = panels[0].evaluate("plot => plot.data.filter(t => t.meta?.structure == 'GTV').map(t => [t.x, t.y])[0]")
    centre = np.array([-62, -12, -20])[[across, up]]
    assert [(np.nanmin(v) + np.nanmax(v)) / 2 for v in np.array([x, y], dtype=float)] == pytest.approx(centre, abs=2.5)
    grey = panels[0].evaluate(
        """async (plot, points) => {
            const [drawn, {xaxis, yaxis}] = [plot.querySelector('.imagelayer image'), plot._fullLayout];
            const [x, y, width, height] = ['x', 'y', 'width', 'height'].map(key => Number(drawn.getAttribute(key)));
            const image = Object.assign(new Image(), {src: plot.layout.images[0].source});
            await image.decode();
            const pen = new OffscreenCanvas(plot.clientWidth, plot.clientHeight).getContext('2d');
            pen.drawImage(image, x, y, width, height);
            const pixels = points.map(([a, b]) => [xaxis._offset + xaxis.l2p(a), yaxis._offset + yaxis.l2p(b)]);
            return pixels.map(pixel => pen.getImageData(...pixel, 1, 1).data[0]);
        }""",
        [centre.tolist(), (centre * [1, -1] + [0, 5]).tolist()],
    )
    assert grey[0] > 150 > 70 > grey[1]


def test_a_click_goes_to_each_named_spot(show, adapted):
    baseline, plan, folder = adapted
    page, structures = show(folder), plan.case.patient.structures
    body, target = (structures[name].mask(plan.dose.grid) for name in ("Body", "PTV"))
    rise, hot = (plan.dose.values - baseline.dose.values)[body].max(), plan.dose.values[body & ~target].max()
    cold = min(plan.metric(name, "Dmin") for name in ("PTV", "GTV"))
    for link, panel, gy in zip(page.locator("#spots a").all(), (2, 1, 1), (rise, hot, cold), strict=True):
        assert f"{gy:.1f} Gy" in link.inner_text()
        link.click()
        x, y, z = page.evaluate("spot")
        page.wait_for_selector(f"#place:has-text('z = {z:g} mm')")
        drawn = page.locator("#panels > div").nth(panel).evaluate("({data: [t]}) => [t.y, t.x, t.z]")
        assert RegularGridInterpolator(drawn[:2], drawn[2])((y, x)) == pytest.approx(gy, abs=0.5)
    assert page.evaluate("panels[2].data[0].zmax") == pytest.approx(max(rise, 0.03 * 66))


def test_the_panels_zoom_together_under_a_control_that_stays(show, adapted):
    page = show(adapted[2])
    page.set_viewport_size({"width": 1100, "height": 500})
    page.locator("#panels > div").last.scroll_into_view_if_needed()
    assert 0 <= page.locator("#slice").bounding_box()["y"] < 30
    ranges = "panels.map(each => each._fullLayout.xaxis.range[1] - each._fullLayout.xaxis.range[0])"
    whole, box = page.evaluate(ranges)[0], page.locator("#panels > div").last.locator(".nsewdrag").bounding_box()
    page.mouse.move(box["x"] + 0.3 * box["width"], box["y"] + 0.3 * box["height"])
    page.mouse.down()
    page.mouse.move(box["x"] + 0.6 * box["width"], box["y"] + 0.6 * box["height"], steps=3)
    page.mouse.up()
    page.press("#slice", "ArrowRight")
    assert page.evaluate(ranges) == pytest.approx([0.3 * whole] * 3, rel=0.1)
    assert page.locator("#panels > div").first.locator(".contourlevel path").count() >= 4
    page.locator("#panels > div").first.locator("[data-title='Show all']").dispatch_event("click")
    assert page.evaluate(ranges) == pytest.approx([whole] * 3, rel=0.01)


@pytest.mark.parametrize("width", [1100, 1920])
def test_it_prints_within_the_page(show, adapted, width):
    page = show(adapted[2], width)
    assert 2 <= len(re.findall(rb"/Type\s*/Page\b", page.pdf(format="A4"))) <= 6
    page.emulate_media(media="print")
    assert not page.is_visible("#slice")
    body = page.evaluate("document.body.getBoundingClientRect().toJSON()")
    assert body["width"] <= (210 - 2 * 12) / 25.4 * 96
    # What is drawn, not the boxes that are meant to hold it.
    boxes = page.locator(".nsewdrag").evaluate_all("all => all.map(each => each.getBoundingClientRect().toJSON())")
    assert len(boxes) == 4
    assert all(body["left"] <= box["left"] and box["right"] <= body["right"] and box["width"] > 200 for box in boxes)
    shapes = [shapely.box(box["left"], box["top"], box["right"], box["bottom"]) for box in boxes]
    assert not any(a.intersects(b) for a, b in itertools.combinations(shapes, 2))


def test_its_commands_repeat_the_plan(show, adapted, monkeypatch):
    _, plan, folder = adapted
    page = show(folder)
    monkeypatch.chdir(folder.parent)
    (folder.parent / "protocol.toml").write_text(page.text_content("#protocol"))
    assert hashlib.sha256((folder.parent / "<i>mine.json").read_bytes()).hexdigest() in page.inner_text("#repeat")
    for line in page.inner_text("#commands").splitlines():
        assert run(*shlex.split(line)[1:]).exit_code == 0
    again = rtocl.load_plan("step2")
    assert again.case.patient.origins == plan.case.patient.origins
    assert np.abs(again.dose.values - plan.dose.values).max() < 0.05


def test_a_baseline_and_a_sweep_have_reports(show, small_plan, small_folder, tmp_path):
    page = show(small_folder)
    assert (page.inner_text("h1"), page.locator("#panels > div").count()) == ("Baseline plan", 1)

    model = rtocl.load_model("rp-quantec-2010")
    risk = rtocl.predict_risk(model, small_plan)[0]
    sweep = rtocl.sweep(small_plan, model, [0.001, 0.95 * risk, risk + 0.01])
    sweep.save(tmp_path / "sweep")
    page, middle = show(tmp_path / "sweep"), sweep.points[1]
    assert page.locator(".card strong").all_inner_texts()[:2] == ["2 of 3", f"{risk:.4g} → {middle.risk:.4g}"]
    assert page.locator("#points tbody td:nth-child(2)").all_inner_texts() == [p.status for p in sweep.points]
    coverage = middle.plan.metric("PTV", "D98")
    assert hover(page, page.locator("#sweep-charts > div").first, middle.max_risk, coverage).startswith(
        f"{coverage:.2f}"
    )
    assert "not evenly spaced" in page.inner_text("#commands")

    # The last plan is the baseline, far within its limit. No blend lies on the way there.
    page.press("#limit", "ArrowRight")
    page.wait_for_selector(f"body[data-limit='{sweep.points[2].max_risk:.12g}']:not(.blend)")
    assert page.locator("#worse li").count() == 0
    page.click("a[href='#warnings']")
    chooser = page.locator("#chooser").bounding_box()
    assert page.locator("#warnings h2").bounding_box()["y"] >= chooser["y"] + chooser["height"]


def test_the_slider_shows_each_plan_of_the_sweep_and_blends_between_them(show, small_plan, tmp_path):
    model = rtocl.load_model("rp-quantec-2010")
    risk = rtocl.predict_risk(model, small_plan)[0]
    sweep = rtocl.sweep(small_plan, model, (risk * np.array([0.85, 0.9, 0.95])).round(4).tolist())
    sweep.save(tmp_path / "sweep")
    page, rows, seen = show(tmp_path / "sweep"), pd.read_csv(tmp_path / "sweep/sweep.csv"), []
    assert (tmp_path / "sweep/report.html").stat().st_size < 20e6

    def cell(structure, metric):
        table = page.locator("#metrics tbody tr").evaluate_all(
            "rows => rows.map(r => [...r.cells].map(c => c.innerText))"
        )
        names = pd.Series([row[0] or None for row in table]).ffill()
        return next(row[3] for name, row in zip(names, table, strict=True) if (name, row[1][:3]) == (structure, metric))

    for point, (_, row) in zip(sweep.points, rows.iterrows(), strict=True):
        if seen:
            page.press("#limit", "PageUp")
            page.wait_for_selector(f"body[data-limit='{row.max_risk}']")
        assert float(page.inner_text("#limit-value")) == row.max_risk
        assert page.locator("#worse li").all_inner_texts() == worse_sentences(point.plan)
        assert f"--max-risk {row.max_risk} " in page.inner_text("#limit-command")
        assert float(page.locator(".card strong").nth(1).inner_text().split()[-1]) == pytest.approx(row.risk, rel=1e-3)
        for structure, metric, short in (("PTV", "D98", "D98"), ("Lungs-GTV", "Dmean", "Dme")):
            assert float(cell(structure, short)) == pytest.approx(row[f"{structure} {metric}"], abs=0.006)
        x, y = page.evaluate(
            "dvh.data.filter(t => t.meta.adapted && t.meta.structure == 'PTV').map(t => [t.x, t.y].map(v => [...v]))[0]"
        )
        assert np.interp(row["PTV D98"], x, y) == pytest.approx(98, abs=0.1)
        dose, height = point.plan.dose, float(re.search(r"= (\S+) mm", page.inner_text("#place"))[1])
        centres = dose.grid.centres(np.arange(dose.grid.voxels))
        voxel = np.argmax(np.abs(dose.values - small_plan.dose.values).ravel() * (centres[:, 2] == height))
        label = hover(page, page.locator("#panels > div").nth(1), *centres[voxel, :2])
        assert float(label.split()[0]) == pytest.approx(dose.values.flat[voxel], abs=0.02)
        seen.append(row["PTV D98"])

    assert page.locator("#points tr.missed").count() == rows.does_harm.sum() > 0
    page.press("#limit", "ArrowLeft")
    page.wait_for_selector("body.blend")
    assert "blend" in page.inner_text("#limit-kind")
    assert float(cell("PTV", "D98").removeprefix("≈")) == pytest.approx(0.2 * seen[1] + 0.8 * seen[2], abs=0.011)
