// The doses on one slice, side by side. Each is 16-bit steps, indexed [z, y, x].
const bytesOf = (values) => new DataView(Uint8Array.from(atob(values), (letter) => letter.charCodeAt(0)).buffer);
function doseReader(values) {
  const bytes = bytesOf(values);
  return (voxel) => bytes.getUint16(2 * voxel, true) * viewer.step_gy;
}
const doses = viewer.doses.map(({ label, values }) => (
  { label, at: doseReader(values), colours: viewer.dose_colours, low: 0, high: viewer.highest_gy }
));
if (doses.length === 2) {
  const [[before, after], compared] = [doses, bytesOf(viewer.compared)];
  doses.push({
    label: `Adapted minus ${before.label.toLowerCase()}`,
    at: (voxel) => ((compared.getUint8(voxel >> 3) >> (voxel & 7)) & 1 ? after.at(voxel) - before.at(voxel) : 0),
    colours: viewer.change_colours,
    low: viewer.change_gy[0],
    high: viewer.change_gy[1],
  });
}
const panels = doses.map(() => byId("panels").appendChild(document.createElement("div")));
const strides = [1, viewer.axes[0].length, viewer.axes[0].length * viewer.axes[1].length];

// The spot that was clicked, which may lie between two slices; and the ranges that all panels are zoomed to.
let [spot, zoom] = [null, null];
const sliceAt = (axis, place) => Math.min(Math.max((place - axis[0]) / (axis[1] - axis[0]) || 0, 0), axis.length - 1);

function wash(dose, plane, slice) {
  const [x, y] = [viewer.axes[plane.across], viewer.axes[plane.up]];
  const on = (k, i, j) => dose.at(k * strides[plane.normal] + i * strides[plane.across] + j * strides[plane.up]);
  const ticks = dose.low < 0 ? { tickvals: [dose.low, 0, dose.high], tickformat: ".1f", tickangle: 0 } : { nticks: 5 };
  const [below, above, share] = [Math.floor(slice), Math.ceil(slice), slice % 1];
  return {
    type: "heatmap",
    x,
    y,
    z: y.map((_, j) => x.map((_, i) => (1 - share) * on(below, i, j) + share * on(above, i, j))),
    zsmooth: "best",
    zmin: dose.low,
    zmax: dose.high,
    colorscale: dose.colours,
    colorbar: { orientation: "h", y: 0, yanchor: "top", thickness: 10, len: 0.85, ypad: 6, ticksuffix: " Gy", ...ticks },
    hovertemplate: `%{z:.2f} Gy<br>${"xyz"[plane.across]} %{x} mm, ${"xyz"[plane.up]} %{y} mm<extra></extra>`,
  };
}

// A dark casing keeps a line visible on a dose of its own colour.
const cased = (line) => [{ color: "rgba(0,0,0,0.6)", width: 2.6 }, line];

function isodoses({ x, y, z, zmin }) {
  const drawn = zmin < 0 || !byId("isodoses").checked ? [] : viewer.isodoses;
  return drawn.flatMap(({ gy, colour }) => cased({ color: colour, width: 1.8, dash: "2px,2px" }).map((line) => ({
    type: "contour",
    x,
    y,
    z,
    contours: { start: gy, end: gy, size: 1, coloring: "none" },
    autocontour: false,
    line,
    hoverinfo: "skip",
    meta: { isodose: gy },
  })));
}

function contours(plane, place) {
  return viewer.contours.filter(({ structure }) => boxes.get(structure).checked).flatMap(({ structure, slabs }) => {
    const [x, y] = outline(slabs, plane, place);
    const lines = cased({ color: boxes.get(structure).dataset.colour, width: 1.3 });
    return lines.map((line) => ({ x, y, line, mode: "lines", hoverinfo: "skip", meta: { structure } }));
  });
}

function sliceLayout(dose, plane, source, width) {
  const [left, right, low, high] = [...ctEnds(plane.across), ...ctEnds(plane.up)];
  const sides = [[0, 0.5], [1, 0.5], [0.5, 0], [0.5, 1]];
  const letter = { xref: "x domain", yref: "y domain", showarrow: false, bgcolor: "black", font: { color: "white" } };
  const top = plane.downwards ? low : high;
  const image = { x: left, y: top, sizex: right - left, sizey: high - low, xref: "x", yref: "y", sizing: "stretch" };
  const [across, up] = zoom ?? [[left, right], [low + high - top, top]];
  const ring = { type: "circle", xsizemode: "pixel", ysizemode: "pixel", x0: -12, x1: 12, y0: -12, y1: 12 };
  const rings = spot ? cased({ color: "white", width: 1.4 }) : [];
  return {
    title: { text: dose.label, font: { size: 14 } },
    height: Math.round(Math.min(((width - 8) * (high - low)) / (right - left), 520)) + 84,
    margin: { l: 4, r: 4, t: 34, b: 50 },
    xaxis: { visible: false, range: [...across], constrain: "domain", uirevision: latestSlice },
    yaxis: { visible: false, range: [...up], constrain: "domain", scaleanchor: "x", uirevision: latestSlice },
    images: [{ ...image, source, layer: "below" }],
    annotations: sides.map(([x, y], side) => ({ ...letter, x, y, text: plane.letters[side] })),
    shapes: rings.map((line) => ({ ...ring, line, xanchor: spot[plane.across], yanchor: spot[plane.up] })),
    uirevision: 1,
  };
}

function zoomTo(ranges) {
  zoom = ranges;
  return drawSlices();
}
const whole = { name: "Show all", icon: Plotly.Icons.home, click: () => zoomTo(null) };
const panelConfig = { ...config, doubleClick: false, modeBarButtons: [["zoom2d", "pan2d", whole]] };

let latestSlice = 0;
async function drawSlices() {
  const [name, turn] = [byId("plane").value, ++latestSlice];
  const plane = viewer.planes[name];
  const axis = viewer.axes[plane.normal];
  const place = spot ? spot[plane.normal] : axis[byId("slice").value];
  const slice = spot ? sliceAt(axis, place) : Number(byId("slice").value);
  const [source, outlines] = [await ctImage(plane, place), contours(plane, place)];
  if (turn !== latestSlice) return;
  byId("place").textContent = `${name}, ${"xyz"[plane.normal]} = ${place} mm`;
  await Promise.all(
    doses.map((dose, k) => {
      const [layout, colours] = [sliceLayout(dose, plane, source, panels[k].clientWidth), wash(dose, plane, slice)];
      return draw(panels[k], [colours, ...outlines.map((each) => ({ ...each })), ...isodoses(colours)], layout, panelConfig);
    }),
  );
}

function choosePlane() {
  const plane = viewer.planes[byId("plane").value];
  const axis = viewer.axes[plane.normal];
  byId("slice").max = axis.length - 1;
  byId("slice").value = spot ? Math.round(sliceAt(axis, spot[plane.normal])) : plane.start;
  return zoomTo(null);
}

// A sweep shows those of the chosen plan. The slice stays, so that its plans can be compared there.
function showSpots(spots) {
  const link = ({ text, place }) => Object.assign(document.createElement("a"), {
    href: "#dose",
    textContent: text,
    onclick: () => void ((spot = place), choosePlane()),
  });
  byId("rise").replaceChildren(...spots.filter(({ kind }) => kind === "rise").map(link));
  byId("spots").replaceChildren(...spots.map((each) => document.createElement("li").appendChild(link(each)).parentNode));
}

async function startViewer() {
  showSpots(viewer.spots[0]);
  byId("plane").addEventListener("change", choosePlane);
  byId("slice").addEventListener("input", () => ((spot = null), drawSlices()));
  byId("isodoses").addEventListener("change", drawSlices);
  await choosePlane();
  for (const panel of panels) {
    panel.on("plotly_doubleclick", () => zoomTo(null));
    panel.on("plotly_relayout", (change) => {
      if (Object.keys(change).some((key) => key.includes("range"))) zoomTo([panel.layout.xaxis.range, panel.layout.yaxis.range]);
    });
  }
}
