"use strict";
const byId = (id) => document.getElementById(id);
const { dvh, sweep, viewer, slider, missed } = JSON.parse(byId("data").textContent);
const boxes = new Map([...byId("structures").querySelectorAll("input")].map((box) => [box.value, box]));

// The toolbar is listed in full, so that no release of Plotly adds a button that sends the data anywhere.
const config = { responsive: true, displaylogo: false, modeBarButtons: [["zoom2d", "pan2d", "resetScale2d"]] };
const common = {
  showlegend: false,
  hovermode: "closest",
  font: { family: "system-ui, sans-serif", size: 13 },
  margin: { l: 50, r: 12, t: 24, b: 44 },
};

// With a view box, the rules for printing can scale a chart.
async function draw(plot, traces, layout, settings = config) {
  await Plotly.react(plot, traces, { ...common, ...layout }, settings);
  const fit = () => {
    const { width, height } = plot._fullLayout;
    plot.style.setProperty("--aspect", width / height);
    plot.querySelectorAll(".main-svg").forEach((svg) => svg.setAttribute("viewBox", `0 0 ${width} ${height}`));
  };
  if (!plot.style.getPropertyValue("--aspect")) plot.on("plotly_afterplot", fit);
  fit();
}

function drawHistograms() {
  const traces = dvh.data.map((trace) => ({ ...trace, visible: boxes.get(trace.meta.structure).checked }));
  return draw(byId("dvh"), traces, { ...dvh.layout, uirevision: 1 });
}

{% include "anatomy.js" %}
{% include "viewer.js" %}
{% include "slider.js" %}

byId("structures").addEventListener("change", () => Promise.all([drawHistograms(), drawSlices()]));

Promise.all([
  ...sweep.map(({ data, layout }, k) => draw(byId("sweep-charts").children[k], data, layout)),
  drawHistograms(),
  startViewer(),
]).then(() => (document.body.dataset.drawn = "yes"));
