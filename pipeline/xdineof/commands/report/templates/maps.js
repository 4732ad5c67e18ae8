
const LAND = getComputedStyle(document.documentElement).getPropertyValue("--land").match(/\d+/g);
const BLANK = [205, 211, 217];

// The three maps of one variable. They share the part of the grid that is in view.
class Maps {
  constructor(viewer, data, arrays) {
    Object.assign(this, arrays, { viewer, data });
    [this.height, this.width] = data.shape;
    this.canvases = [...viewer.querySelectorAll("canvas")];
    this.images = this.canvases.map(() => new OffscreenCanvas(this.width, this.height));
    this.view = { top: 0, left: 0, zoom: 1 };
    this.pixelsOfCells = new Map();
    for (let pixel = 0; data.cells && pixel < this.height * this.width; pixel++) {
      const cell = this.cellAt(pixel);
      if (cell >= 0 && !this.pixelsOfCells.has(cell)) this.pixelsOfCells.set(cell, []);
      this.pixelsOfCells.get(cell)?.push(pixel);
    }
  }

  // Pixels count from the top left, and the cells of a grid from the bottom left.
  cellAt(pixel) {
    if (this.cells) return Math.round(this.cells(pixel));
    return (this.height - 1 - Math.floor(pixel / this.width)) * this.width + (pixel % this.width);
  }

  // A station is a dot of many pixels, of which this gives the middle one.
  pixelOf(cell) {
    const dot = this.pixelsOfCells.get(cell);
    return this.cells ? dot?.[dot.length >> 1] : this.cellAt(cell);
  }

  rowAndColumn(pixel) {
    return [Math.floor(pixel / this.width), pixel % this.width];
  }

  pixelUnder(event) {
    const box = event.target.getBoundingClientRect();
    const { top, left, zoom } = this.view;
    const row = top + (((event.clientY - box.top) / box.height) * this.height) / zoom;
    const column = left + (((event.clientX - box.left) / box.width) * this.width) / zoom;
    return this.pixelNear(row, column);
  }

  pixelNear(row, column) {
    const within = (value, size) => Math.min(Math.max(Math.floor(value), 0), size - 1);
    return within(row, this.height) * this.width + within(column, this.width);
  }

  // Where a pixel's middle lies on a map, from 0 to 1 across and down.
  placeOf(pixel) {
    const [row, column] = this.rowAndColumn(pixel);
    const { top, left, zoom } = this.view;
    return [((column + 0.5 - left) * zoom) / this.width, ((row + 0.5 - top) * zoom) / this.height];
  }

  moveTo(top, left, zoom = this.view.zoom) {
    zoom = Math.min(Math.max(zoom, 1), Math.max(this.height, this.width, 4) / 4);
    const within = (edge, size) => Math.min(Math.max(edge, 0), size - size / zoom);
    this.view = { top: within(top, this.height), left: within(left, this.width), zoom };
    this.viewer.classList.toggle("zoomed", zoom > 1);
    this.labelAxes();
  }

  centreOn(pixel, zoom) {
    this.moveTo(0, 0, zoom);
    const [row, column] = this.rowAndColumn(pixel);
    const half = 0.5 / this.view.zoom;
    this.moveTo(row + 0.5 - half * this.height, column + 0.5 - half * this.width);
  }

  colour(frame) {
    const first = frame * this.data.read[0] * this.data.read[1];
    this.images.forEach((image, panel) => {
      const { low, high, log, colours } = this.data.scales[panel];
      const count = colours.length / 3;
      const picture = new ImageData(this.width, this.height);
      for (let pixel = 0; pixel < this.width * this.height; pixel++) {
        const cell = this.cellAt(pixel);
        const value = this.layers[panel](first + cell);
        if (cell < 0 || this.land(cell) > 0.5) {
          picture.data.set([...(cell < 0 ? BLANK : LAND), 255], 4 * pixel);
        } else if (!Number.isNaN(value)) {
          const share = log ? Math.log(value / low) / Math.log(high / low) : (value - low) / (high - low);
          const level = 3 * Math.min(Math.max(Math.floor(share * count), 0), count - 1);
          for (let part = 0; part < 3; part++) picture.data[4 * pixel + part] = colours[level + part];
          picture.data[4 * pixel + 3] = 255;
        }
      }
      image.getContext("2d").putImageData(picture, 0, 0);
    });
  }

  draw(frame, pointer, chosen) {
    const { top, left, zoom } = this.view;
    this.canvases.forEach((canvas, panel) => {
      const { width, height } = canvas.getBoundingClientRect();
      [canvas.width, canvas.height] = [width, height].map((side) => Math.round(side * devicePixelRatio));
      const context = canvas.getContext("2d");
      context.scale(devicePixelRatio, devicePixelRatio);
      context.imageSmoothingEnabled = false;
      context.drawImage(this.images[panel], left, top, this.width / zoom, this.height / zoom, 0, 0, width, height);
      const marks = new Path2D();
      const place = (pixel) => this.placeOf(pixel).map((share, axis) => share * [width, height][axis]);
      if (pointer !== null) marks.rect(...place(pointer).map((middle) => middle - 4), 8, 8);
      if (chosen !== null) {
        const [x, y] = place(chosen);
        marks.moveTo(x + 7, y);
        marks.arc(x, y, 7, 0, 2 * Math.PI);
      }
      if (panel === 1 && this.data.arrows) this.addArrows(marks, frame, place, (zoom * Math.max(width, height)) / 26);
      for (const [colour, line] of [["#fff", 2.6], ["#111", 1.1]]) {
        Object.assign(context, { strokeStyle: colour, lineWidth: line, lineCap: "round" });
        context.stroke(marks);
      }
    });
  }

  addArrows(path, frame, place, fullLength) {
    const { cells, longest } = this.data.arrows;
    cells.forEach((cell, number) => {
      const [east, north] = [this.east, this.north].map((part) => part(frame * cells.length + number));
      if (Number.isNaN(east + north) || this.pixelOf(cell) === undefined) return;
      const length = fullLength * Math.min(Math.hypot(east, north) / longest, 1);
      const angle = Math.atan2(-north, east);
      const from = ([x, y], distance, turn) => [x + distance * Math.cos(angle + turn), y + distance * Math.sin(angle + turn)];
      const middle = place(this.pixelOf(cell));
      const tip = from(middle, length / 2, 0);
      for (const end of [from(tip, -length, 0), from(tip, -length / 3, 0.5), from(tip, -length / 3, -0.5)]) {
        path.moveTo(...end);
        path.lineTo(...tip);
      }
    });
  }

  // A label stands where the left or the bottom edge of the view crosses a round position.
  labelAxes() {
    const { top, left, zoom } = this.view;
    const labels = [];
    for (const [axis, size, start] of [["y", this.height, top], ["x", this.width, left]]) {
      const along = [];
      for (let i = Math.floor(start); i < Math.min(start + size / zoom, size); i++) {
        const pixel = axis === "y" ? this.pixelNear(i, left) : this.pixelNear(top + this.height / zoom - 0.01, i);
        if (!Number.isNaN(this[axis](pixel))) along.push([((i + 0.5 - start) * zoom) / size, this[axis](pixel)]);
      }
      const positions = along.map(([, position]) => position);
      const box = this.canvases[0].getBoundingClientRect();
      const room = axis === "y" ? box.height / 45 : box.width / 70;
      for (const round of roundNumbers(Math.min(...positions), Math.max(...positions), Math.max(room, 2))) {
        const i = positions.findIndex((own, j) => j && own !== positions[j - 1] && (own - round) * (positions[j - 1] - round) <= 0);
        if (i < 0) continue;
        const [[before, low], [after, high]] = [along[i - 1], along[i]];
        const share = before + ((after - before) * (round - low)) / (high - low);
        if (share >= 0 && share <= 1) labels.push([axis, share, positionText(this.data.axes, axis, round)]);
      }
    }
    for (const ticks of this.viewer.querySelectorAll(".ticks")) {
      ticks.replaceChildren(
        ...labels.map(([axis, share, textContent]) => {
          const label = Object.assign(document.createElement("span"), { className: axis, textContent });
          label.style[axis === "y" ? "top" : "left"] = `${100 * share}%`;
          return label;
        }),
      );
    }
  }

  positionOf(pixel) {
    const [y, x] = ["y", "x"].map((axis) => positionText(this.data.axes, axis, +this[axis].text(pixel)));
    if (Number.isNaN(this.y(pixel))) return "Off the Earth";
    return { degrees: `${y} ${x}`, km: `x ${x}, y ${y}`, cells: `row ${y}, column ${x}` }[this.data.axes];
  }
}
