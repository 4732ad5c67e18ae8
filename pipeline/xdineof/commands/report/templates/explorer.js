
// Ties the slider, the pointer and the keys of one variable to its maps and its series.
async function explore(viewer) {
  const data = JSON.parse(viewer.querySelector("script").textContent);
  const packs = { y: data.y, x: data.x, land: data.land, cells: data.cells, east: data.arrows?.east, north: data.arrows?.north };
  const arrays = { layers: await Promise.all(data.frames.layers.map(unpacked)) };
  for (const [name, pack] of Object.entries(packs)) arrays[name] = pack && (await unpacked(pack));
  const series = data.series
    ? { ...data.series, layers: await Promise.all(data.series.layers.map(unpacked)) }
    : { ...data.frames, layers: arrays.layers };

  const maps = new Maps(viewer, data, arrays);
  const [slider, button, figure, readout] = ["input", ".play", ".series", ".readout"].map((part) => viewer.querySelector(part));
  const cellCount = data.read[0] * data.read[1];
  const isSea = (cell) => cell >= 0 && arrays.land(cell) < 0.5;
  let [pointer, chosen, indexOfChosen, timer, drag] = [null, null, null, null, null];

  const tell = () => {
    const cell = maps.cellAt(pointer);
    const units = [viewer.dataset.units, viewer.dataset.units, viewer.dataset.errorUnits];
    const values = ["input", "fill", "error"].map((name, panel) => {
      const text = arrays.layers[panel].text(slider.valueAsNumber * cellCount + cell);
      return `${name} ${text === "–" ? "none" : `${text} ${units[panel]}`.trim()}`;
    });
    readout.textContent = `${maps.positionOf(pointer)}: ${isSea(cell) ? values.join(", ") : "outside the domain"}`;
  };
  const drawMaps = () => {
    maps.draw(slider.valueAsNumber, pointer, chosen);
    if (pointer !== null) tell();
  };
  const draw = () => {
    drawMaps();
    const now = data.frames.days[slider.valueAsNumber];
    if (chosen !== null) drawSeries(figure, series, indexOfChosen, data.scales[1].log, now);
  };
  const show = (frame = slider.valueAsNumber) => {
    slider.value = frame;
    const label = data.frames.labels[slider.valueAsNumber];
    viewer.querySelector("output b").textContent = label;
    viewer.querySelector("output span").textContent = data.frames.observed[slider.valueAsNumber];
    slider.setAttribute("aria-valuetext", label);
    maps.colour(slider.valueAsNumber);
    draw();
  };
  const play = (playing) => {
    clearInterval(timer);
    timer = playing ? setInterval(() => show((slider.valueAsNumber + 1) % data.frames.labels.length), 350) : null;
    button.textContent = playing ? "Pause" : "Play";
  };

  // A large record has the series of only some cells, and the nearest of those stands in.
  const choose = () => {
    let cell = maps.cellAt(pointer);
    if (!isSea(cell)) return;
    if (series.cells) {
      const [row, column] = maps.rowAndColumn(pointer);
      const distance = (other) => {
        const [y, x] = maps.rowAndColumn(maps.pixelOf(other));
        return (isSea(other) && Math.hypot(y - row, x - column) + 1) || Infinity;
      };
      cell = series.cells.reduce((best, other) => (distance(other) < distance(best) ? other : best));
      if (!isSea(cell)) return;
    }
    const [place, count] = series.cells ? [series.cells.indexOf(cell), series.cells.length] : [cell, cellCount];
    [chosen, indexOfChosen] = [maps.pixelOf(cell), (time) => time * count + place];
    figure.hidden = false;
    figure.querySelector("h3").textContent = `Series at ${maps.positionOf(chosen)}`;
    tabulateSeries(figure, series, indexOfChosen);
    draw();
  };

  const middle = () => maps.pixelNear(maps.view.top + maps.height / 2 / maps.view.zoom, maps.view.left + maps.width / 2 / maps.view.zoom);
  const zoom = (factor, pixel = pointer ?? middle()) => {
    maps.centreOn(pixel, maps.view.zoom * factor);
    drawMaps();
  };
  const move = (down, right) => {
    const [row, column] = maps.rowAndColumn(pointer);
    pointer = maps.pixelNear(row + down, column + right);
    if (maps.placeOf(pointer).some((share) => share < 0 || share > 1)) maps.centreOn(pointer, maps.view.zoom);
    drawMaps();
  };
  const press = (event) => {
    const stride = event.shiftKey ? 10 : 1;
    const action = {
      ArrowUp: () => move(-stride, 0),
      ArrowDown: () => move(stride, 0),
      ArrowLeft: () => move(0, -stride),
      ArrowRight: () => move(0, stride),
      Enter: choose,
      " ": choose,
      "+": () => zoom(2),
      "=": () => zoom(2),
      "-": () => zoom(0.5),
      PageUp: () => show(slider.valueAsNumber - 1),
      PageDown: () => show(slider.valueAsNumber + 1),
    }[event.key];
    if (!action || event.ctrlKey || event.metaKey || event.altKey) return;
    event.preventDefault();
    pointer ??= middle();
    action();
  };

  for (const canvas of maps.canvases) {
    canvas.addEventListener("keydown", press);
    canvas.addEventListener("pointerdown", (event) => {
      drag = { x: event.clientX, y: event.clientY, view: maps.view, moved: false };
    });
    canvas.addEventListener("pointermove", (event) => {
      if (drag && event.buttons && (drag.moved ||= Math.hypot(event.clientX - drag.x, event.clientY - drag.y) > 4)) {
        const { top, left, zoom: scale } = drag.view;
        const [down, right] = [(event.clientY - drag.y) / canvas.clientHeight, (event.clientX - drag.x) / canvas.clientWidth];
        maps.moveTo(top - (down * maps.height) / scale, left - (right * maps.width) / scale);
      }
      pointer = maps.pixelUnder(event);
      drawMaps();
    });
    canvas.addEventListener("click", (event) => {
      pointer = maps.pixelUnder(event);
      if (!drag?.moved) choose();
      drag = null;
      drawMaps();
    });
    canvas.addEventListener("dblclick", () => zoom(2));
  }
  viewer.querySelectorAll(".zoom button").forEach((each, number) => {
    each.addEventListener("click", () => zoom([2, 0.5, 0][number], chosen ?? middle()));
  });
  slider.addEventListener("input", () => {
    play(false);
    show();
  });
  button.addEventListener("click", () => play(timer === null));
  new ResizeObserver(() => {
    maps.labelAxes();
    draw();
  }).observe(viewer.querySelector(".panels"));
  maps.labelAxes();
  show(data.start);
  viewer.classList.add("ready");
}

document.querySelectorAll(".viewer").forEach(explore);
