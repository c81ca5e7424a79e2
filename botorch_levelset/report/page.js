"use strict";
// Every slice is in the page already. This chooses which is shown, and reads between its points.
const all = (selector, within = document) => [...within.querySelectorAll(selector)];
const page = JSON.parse(document.getElementById("readings").textContent);
const percent = (share) => `${Number((100 * share).toPrecision(3))}%`;

function column(packed) {
  packed.floats ??= new Float32Array(Uint8Array.from(atob(packed.rest), (c) => c.charCodeAt(0)).buffer);
  return (k) => packed.offset + (packed.floats[k] ?? 0);
}

// Writes an estimate and its interval with enough digits to tell them apart.
function apart(estimate, lower, upper, unit) {
  const written = (digits) => [estimate, lower, upper].map((x) => Number(x.toPrecision(digits)));
  let digits = 4;
  while (digits < 9 && lower < upper && new Set(written(digits)).size < 3) digits++;
  const [middle, low, high] = written(digits);
  return `${middle}${unit}` + (low < high ? ` (95% interval: ${low} to ${high})` : "");
}

// Returns the grid lines either side of a value, and its share of the way between them.
function bracket(lines, value) {
  const k = Math.max(lines.findLastIndex((each) => each <= value), 0);
  const next = Math.min(k + 1, lines.length - 1);
  const share = lines[next] > lines[k] ? (value - lines[k]) / (lines[next] - lines[k]) : 0;
  return share > 0.9999 ? [next, next, 0] : [k, next, share < 0.0001 ? 0 : share]; // It was rounded.
}

function interpolated(from, to, value) {
  const [k, next, share] = bracket(from, value);
  return to[k] + Math.max(share, 0) * (to[next] - to[k]);
}

// Returns four times what a line between two grid points misses, if the curve is a parabola.
function slack(at, corner, axes, cell) {
  let total = 0;
  let stride = 1;
  axes.forEach(({ codes }, j) => {
    const [low, high, share] = cell[j];
    const k = Math.floor(corner / stride) % codes.length;
    const m = Math.min(Math.max(k, 1), codes.length - 2);
    const slope = (a, b) => (at(corner + stride * (b - k)) - at(corner + stride * (a - k))) / (codes[b] - codes[a]);
    const bend = Math.abs(slope(m, m + 1) - slope(m - 1, m)) / (codes[m + 1] - codes[m - 1]);
    if (share > 0) total += 4 * bend * (codes[high] - codes[low]) ** 2 * share * (1 - share);
    stride *= codes.length;
  });
  return total;
}

// Returns how surely a rule holds, given that of each limit, and the limit that decides.
function decided(rule, odds) {
  if (typeof rule === "boolean") return [rule ? 1 : -1, -1];
  if (typeof rule === "number") return [odds(rule), rule];
  const found = rule.of.map((each) => decided(each, odds)).sort((a, b) => a[0] - b[0]);
  return found.at(rule.all ? 0 : -1);
}

function answerAt(axes, layer, point) {
  const cell = axes.map((axis, j) => bracket(axis.codes, point[j]));
  let corners = [[0, 1]];
  let stride = 1;
  cell.forEach(([k, next, share], j) => {
    corners = corners.flatMap(([at, w]) => [[at + stride * k, w * (1 - share)], [at + stride * next, w * share]]);
    stride *= axes[j].codes.length;
  });
  corners = corners.filter(([, weight]) => weight > 0);
  const around = (packed) => corners.map(([k]) => column(packed)(k));
  const between = (packed) => corners.reduce((sum, [k, w]) => sum + w * column(packed)(k), 0);
  const allowed = around(layer.allowed);
  if (!allowed.some(Boolean)) return ["The constraints rule this point out."];
  const lines = allowed.every(Boolean) ? [] : ["This point is at the edge of what the constraints allow."];
  if (layer.probability) {
    const [low, high] = [Math.min, Math.max].map((end) => end(...around(layer.probability)));
    const range = percent(low) === percent(high) ? percent(low) : `between ${percent(low)} and ${percent(high)}`;
    // A narrow band can pass between the grid's points, which are then outside for different limits.
    const [[worst], [best]] = [Math.min, Math.max].map((end) => decided(page.rule, (k) => end(...around(layer.limits[k]))));
    const mayHide = corners.length > 1 && worst < 0 && best > 0 && (low >= 0.95 || high <= 0.05);
    if (mayHide) lines.push("Too near the edge to call. A limit is crossed close by.");
    else if (low >= 0.95) lines.push(`Inside the set, with a probability of at least ${Math.min(Math.floor(100 * low), 99)}%.`);
    else if (high <= 0.05) lines.push(`Outside the set, with a probability of at least ${Math.min(Math.floor(100 * (1 - high)), 99)}%.`);
    else lines.push(`Too near the edge to call. Around here, the probability of being inside is ${range}.`);
    const names = [...new Set(corners.map(([at]) => page.limits[decided(page.rule, (k) => column(layer.limits[k])(at))[1]]))];
    if (page.limits.length > 1) lines.push(`The limit that binds: ${names.join(", or ")}.`);
  }
  for (const { name, columns } of layer.values) {
    const [estimate, lower, upper] = columns.map(between);
    const more = Math.max(...corners.map(([k]) => slack(column(columns[0]), k, axes, cell)));
    const [label, unit] = page.names[name] ?? [name, ""];
    // A chance can leap within a cell, so it gets the widest interval around.
    const ends = name.startsWith("probability(")
      ? [Math.min(...around(columns[1])), Math.max(...around(columns[2]))]
      : [lower - more, upper + more];
    const value = Number.isFinite(estimate + more) ? apart(estimate, ...ends, unit) : "infinite here, or close by";
    lines.push(`${label}: ${value}.`);
  }
  if (layer.success) lines.push(`The chance that a run gives a result: ${percent(between(layer.success))}.`);
  return lines;
}

function setUp(map, { axes, layers }) {
  const sliders = all(".sliders [data-home]", map);
  const fields = all(".point input, .point select", map);
  const svg = map.querySelector("figure > svg");
  const dots = all(".dots > *", map);
  const setting = () => sliders.map((slider) => slider.value).join("-");
  const layer = () => map.querySelector(`g[data-setting="${setting()}"]`);

  function read(mark) {
    const point = fields.map((field) => Number(field.value || NaN));
    const wrong = axes.find(({ codes, separate }, j) =>
      !(codes[0] <= point[j] && point[j] <= codes.at(-1)) || (separate && !codes.includes(point[j])));
    const lines = wrong
      ? [`Give ${wrong.name} one of its values from ${wrong.codes[0]} to ${wrong.codes.at(-1)}.`]
      : answerAt(axes, layers[setting()], point);
    const [x, y] = axes.map(({ codes, pixels, separate }, j) => separate
      ? (pixels[codes.indexOf(point[j])] + pixels[codes.lastIndexOf(point[j])]) / 2
      : interpolated(codes, pixels, point[j]));
    const cursor = wrong ? "" : `M${x} ${page.top}v${page.height}` + (y ? `M${page.left} ${y}h${page.width}` : "");
    map.querySelector(".cursor").setAttribute("d", cursor);
    if (mark) lines.push(mark.textContent);
    map.querySelector(".reading").replaceChildren(
      ...lines.map((line) => Object.assign(document.createElement("p"), { textContent: line })));
  }

  function show(moved) {
    // Where there is no slice for this combination, the other sliders go back to their centres.
    for (const slider of [...sliders].reverse()) {
      if (!layer() && slider !== moved) slider.value = slider.dataset.home;
    }
    for (const slider of sliders.filter((each) => each.type === "range")) {
      const label = JSON.parse(slider.dataset.labels)[slider.value];
      slider.setAttribute("aria-valuetext", label);
      slider.nextElementSibling.textContent = label;
    }
    const hasTables = document.querySelector(`#crossings [data-setting="${setting()}"]`);
    const tables = map.dataset.map === "0" ? all("#crossings [data-setting]") : [];
    for (const part of [...all("[data-setting]", map), ...tables]) {
      const standsIn = !hasTables && "first" in part.dataset;
      part.classList.toggle("off", part.dataset.setting !== setting() && !standsIn);
    }
    const near = new Set(layer().dataset.near.split(" "));
    dots.forEach((dot, k) => dot.classList.toggle("off", !near.has(String(k))));
    read();
  }

  function pointAt(event) {
    const { x, y } = new DOMPoint(event.clientX, event.clientY).matrixTransform(svg.getScreenCTM().inverse());
    axes.forEach(({ codes, pixels, separate, whole }, j) => {
      const sign = j ? -1 : 1;
      const value = interpolated(pixels.map((each) => sign * each), codes, j ? -y : x);
      const nearest = codes.reduce((a, b) => (Math.abs(b - value) < Math.abs(a - value) ? b : a));
      const [k, next] = bracket(codes, value);
      const places = Math.ceil(1.5 - Math.log10(codes[next] - codes[k] || 1));
      const rounded = Number(value.toFixed(whole ? 0 : Math.min(Math.max(places, 0), 100)));
      fields[j].value = separate ? nearest : Math.min(Math.max(rounded, codes[0]), codes.at(-1));
    });
    const distance = (dot) => Math.hypot(dot.dataset.x - x, dot.dataset.y - y);
    const [mark] = dots.filter((dot) => !dot.classList.contains("off") && distance(dot) < 20)
      .sort((a, b) => distance(a) - distance(b));
    const ids = new Set(mark?.dataset.runs.split(" "));
    for (const row of all("#runs [data-run]")) row.classList.toggle("chosen", ids.has(row.dataset.run));
    read(mark);
  }

  for (const slider of sliders) slider.addEventListener("input", () => show(slider));
  for (const field of fields) field.addEventListener("input", () => read());
  svg.addEventListener("pointerdown", pointAt);
  svg.addEventListener("pointermove", (event) => event.buttons && pointAt(event));
  show(null);
}

all(".map").forEach((map, k) => setUp(map, page.maps[k]));

document.getElementById("axes")?.addEventListener("input", ({ target }) => {
  for (const map of all(".map")) map.classList.toggle("aside", map.dataset.map !== target.value);
});

all("#runs thead button").forEach((button, k) => button.addEventListener("click", () => {
  const header = button.parentElement;
  const sign = header.ariaSort === "ascending" ? -1 : 1;
  for (const other of header.parentElement.children) other.ariaSort = null;
  header.ariaSort = sign > 0 ? "ascending" : "descending";
  const rows = all("#runs [data-run]").map((row) => [row, row.cells[k].textContent]);
  const number = (text) => Number(text.replace(/^(-?)inf$/, "$1Infinity"));
  rows.sort(([, a], [, b]) => !a - !b || sign * (number(a) - number(b) || a.localeCompare(b)));
  header.closest("table").tBodies[0].append(...rows.map(([row]) => row));
}));
