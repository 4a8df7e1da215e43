// Objects counted in squares of ground, with a frame round what the map shows.

class DensityMap {
  constructor(canvas, objects, onClick) {
    const { width, height, resolution } = report.scene;
    const across = clamp(Math.sqrt(objects.x.length), 12, 64);
    const metres = roundStep((Math.max(width, height) * resolution) / across / 1.5);
    const cell = metres / resolution;
    Object.assign(this, { canvas, objects, metres, cell, columns: Math.ceil(width / cell), rows: Math.ceil(height / cell) });
    canvas.addEventListener("click", ({ offsetX, offsetY }) =>
      onClick((offsetX - this.left) / this.zoom, (offsetY - this.top) / this.zoom));
  }

  count(shown) {
    const { objects: { x, y }, cell, columns, rows } = this;
    const counts = new Uint32Array(columns * rows);
    for (let k = 0; k < shown.length; k++) {
      const i = shown[k];
      counts[clamp(Math.floor(y[i] / cell), 0, rows - 1) * columns + clamp(Math.floor(x[i] / cell), 0, columns - 1)]++;
    }
    const most = Math.max(1, ...counts);
    const palette = ramp(report.colours.density);
    this.image = new OffscreenCanvas(columns, rows);
    const pen = this.image.getContext("2d");
    counts.forEach((count, at) => {
      pen.fillStyle = count ? palette[shadeOf(count / most)] : "#eef1f5";
      pen.fillRect(at % columns, Math.floor(at / columns), 1, 1);
    });
    const unit = `${whole(most)} in a ${distance(this.metres)} square`;
    byId("density-legend").replaceChildren(...(shown.length ? rampLegend("1", report.colours.density, unit) : []));
  }

  draw(box) {
    const { pen, width, height } = surface(this.canvas);
    const { scene } = report;
    this.zoom = Math.min(width / scene.width, height / scene.height);
    this.left = (width - scene.width * this.zoom) / 2;
    this.top = (height - scene.height * this.zoom) / 2;
    pen.translate(this.left, this.top);
    pen.scale(this.zoom, this.zoom);
    pen.rect(0, 0, scene.width, scene.height);
    pen.clip();
    pen.imageSmoothingEnabled = false;
    pen.drawImage(this.image, 0, 0, this.columns * this.cell, this.rows * this.cell);
    const [left, top] = [Math.max(box.left, 0), Math.max(box.top, 0)];
    const [across, down] = [Math.min(box.right, scene.width) - left, Math.min(box.bottom, scene.height) - top];
    if (across > scene.width - 1 && down > scene.height - 1) return;
    const margin = Math.max(0, 3 / this.zoom - across / 2); // so that a close view still shows
    Object.assign(pen, { strokeStyle: "#e07b12", lineWidth: 2 / this.zoom });
    pen.strokeRect(left - margin, top - margin, across + 2 * margin, down + 2 * margin);
  }
}
