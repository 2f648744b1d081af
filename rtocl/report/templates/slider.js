// The risk limit of a sweep. Each plan has a stop, and the steps between two stops are blends of their plans,
// unless the plans jump there.
function startSlider() {
  const { stops, steps } = slider;
  const readers = [];
  const reader = (stop) => (readers[stop] ??= doseReader(viewer.others[stop]));

  function move() {
    let position = Number(byId("limit").value);
    if (!stops[Math.floor(position / steps)].blends) position = byId("limit").value = steps * Math.round(position / steps);
    const [first, share] = [Math.floor(position / steps), (position % steps) / steps];
    const second = share ? first + 1 : first;
    const [a, b] = [stops[first], stops[second]];
    const mix = (from, to) => (1 - share) * from + share * to;
    const limit = String(Number(mix(a.max_risk, b.max_risk).toPrecision(share ? 4 : 12)));

    byId("limit").setAttribute("aria-valuetext", share ? `${limit}, a blend` : limit);
    byId("limit-value").textContent = limit;
    byId("limit-kind").textContent = share
      ? `A blend of the plans at ${a.max_risk} and ${b.max_risk}. Its numbers are interpolated, and not verified. The grey sentences are of the plan at ${a.max_risk}.`
      : `A verified plan (${a.status}).`;
    byId("limit-command").textContent = a.command.replace("LIMIT", limit);
    document.body.classList.toggle("blend", share > 0);
    for (const cell of document.querySelectorAll("[data-live]")) {
      const key = cell.dataset.live;
      const [from, to] = [a.cells[key], b.cells[key]];
      cell.textContent = share ? blendText(from, to, mix) : from;
    }
    for (const text of document.querySelectorAll("[data-text]")) text.textContent = a.texts[text.dataset.text];
    byId("worse").replaceChildren(...a.worse.map((textContent) => Object.assign(document.createElement("li"), { textContent })));
    for (const part of document.querySelectorAll("#answers dd, #metrics tr")) {
      part.classList.toggle("missed", RegExp(missed).test((part.lastChild ?? part).textContent));
    }
    showSpots(share ? [] : viewer.spots[first]);
    dvh.data.filter(({ meta }) => meta.adapted).forEach((trace) => {
      const [from, to] = [a.curves[trace.meta.structure], b.curves[trace.meta.structure]];
      trace.y = Array.from({ length: Math.max(from.length, to.length) }, (_, i) => mix(from[i] ?? 0, to[i] ?? 0));
      trace.x = trace.y.map((_, i) => i * slider.bin_gy);
    });
    doses[1].at = (voxel) => mix(reader(first)(voxel), reader(second)(voxel));
    return Promise.all([drawHistograms(), drawSlices()]).then(() => (document.body.dataset.limit = limit));
  }

  const makeRoom = () => document.documentElement.style.setProperty("--chooser", `${byId("chooser").offsetHeight}px`);
  new ResizeObserver(makeRoom).observe(byId("chooser"));
  byId("limit").addEventListener("input", move);
  // An arrow takes a step, and Page Up or Down goes to the next plan.
  byId("limit").addEventListener("keydown", (event) => {
    const way = { PageUp: 1, ArrowUp: 1, ArrowRight: 1, PageDown: -1, ArrowDown: -1, ArrowLeft: -1 }[event.key];
    const crossed = stops[Math.floor((Number(byId("limit").value) + way / 2) / steps)];
    if (!way || (event.key.startsWith("Arrow") && crossed?.blends)) return;
    event.preventDefault();
    byId("limit").value = steps * (way > 0 ? Math.floor(byId("limit").value / steps) + 1 : Math.ceil(byId("limit").value / steps) - 1);
    move();
  });
}

// Two texts that differ only in their numbers have those mixed.
function blendText(from, to, mix) {
  const number = /[-+]?\d+(?:\.\d+)?/g;
  if (from === to) return from;
  if (from.replace(number, "") !== to.replace(number, "")) return "differs between the two plans";
  const others = to.match(number);
  return from.replace(number, (own) => {
    const other = others.shift();
    const value = mix(Number(own), Number(other));
    const digits = Math.max(...[own, other].map((text) => text.split(".")[1]?.length ?? 0));
    const rounded = Number(value.toFixed(digits)) || 0;
    return own === other ? own : `≈${/^[-+]/.test(own) && rounded >= 0 ? "+" : ""}${rounded.toFixed(digits)}`;
  });
}

if (slider) startSlider();
