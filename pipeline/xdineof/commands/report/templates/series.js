
// Draws one cell's series. `index` gives the place in the layers of the cell at each time.
function drawSeries(figure, { labels, days, layers }, index, log, now) {
  const svg = figure.querySelector("svg");
  const { width, height } = svg.getBoundingClientRect();
  const [seen, filled, errors] = layers.map((layer) => days.map((_, time) => layer(index(time))));
  const edge = (side) => filled.map((value, t) => (log ? value * 10 ** (side * errors[t]) : value + side * errors[t]));
  const [lower, upper] = [edge(-2), edge(2)];
  const scaled = log ? Math.log10 : (value) => value;
  const known = [...seen, ...lower, ...upper].filter(Number.isFinite).map(scaled);
  const margin = (Math.max(...known) - Math.min(...known)) / 20 || 1;
  const [low, high] = [Math.min(...known) - margin, Math.max(...known) + margin];
  const across = (day) => 52 + ((width - 60) * (day - days[0])) / (days.at(-1) - days[0] || 1);
  const down = (value) => 6 + ((height - 28) * (high - scaled(value))) / (high - low);
  const point = (values) => (t) => `${across(days[t]).toFixed(1)},${down(values[t]).toFixed(1)}`;
  const add = (tag, attributes, text = "") => {
    const element = svg.appendChild(document.createElementNS(svg.namespaceURI, tag));
    for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
    element.textContent = text;
  };

  svg.replaceChildren();
  const ticks = roundNumbers(low, high, 4).map((tick) => (log ? +(10 ** tick).toPrecision(2) : tick));
  for (const tick of ticks) {
    add("line", { class: "grid", x1: 52, x2: width - 8, y1: down(tick), y2: down(tick) });
    add("text", { x: 46, y: down(tick) + 4, "text-anchor": "end" }, tick);
  }
  const count = Math.max(Math.floor(width / 170), 1);
  for (let i = 0; i <= count; i++) {
    const t = days.findIndex((day) => day >= days[0] + (i / count) * (days.at(-1) - days[0]) - 1e-6);
    const anchor = i === 0 ? "start" : i === count ? "end" : "middle";
    add("text", { x: across(days[t]), y: height - 4, "text-anchor": anchor }, labels[t]);
  }
  add("line", { class: "now", x1: across(now), x2: across(now), y1: 6, y2: height - 22 });
  // The fill may have been left empty at some times, and its line breaks there.
  const runs = [[]];
  filled.forEach((value, t) => (Number.isNaN(value) ? runs.push([]) : runs.at(-1).push(t)));
  for (const run of runs.filter((each) => each.length)) {
    add("polygon", { class: "band", points: [...run.map(point(upper)), ...run.map(point(lower)).reverse()].join(" ") });
    add("polyline", { class: "fill", points: run.map(point(filled)).join(" ") });
  }
  const observed = days.map((_, t) => t).filter((t) => !Number.isNaN(seen[t]));
  add("polyline", { class: "baseline", points: observed.map(point(seen)).join(" ") });
  for (const t of observed) add("circle", { cx: across(days[t]), cy: down(seen[t]), r: days.length > 400 ? 1.3 : 2.6 });
}

function tabulateSeries(figure, { labels, layers }, index) {
  const body = figure.querySelector("tbody");
  body.replaceChildren();
  labels.forEach((label, time) => {
    const row = body.insertRow();
    for (const text of [label, ...layers.map((layer) => layer.text(index(time)))]) row.insertCell().textContent = text;
  });
}
