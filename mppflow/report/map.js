// Pan, zoom and click on the scene.

const MOST_ZOOM = 32;
const CLICK_SLACK = 5; // screen pixels

class MapView {
  constructor(canvas, onChange, onClick) {
    Object.assign(this, { canvas, onChange, onClick, pointers: new Map(), travelled: 0 });
    canvas.addEventListener("pointerdown", (event) => this.press(event));
    canvas.addEventListener("pointermove", (event) => this.move(event));
    canvas.addEventListener("pointerup", (event) => this.release(event));
    canvas.addEventListener("pointercancel", (event) => this.pointers.delete(event.pointerId));
    canvas.addEventListener("keydown", (event) => this.type(event));
    canvas.addEventListener("dblclick", (event) => this.zoomBy(2, this.placeOf(event)));
    canvas.addEventListener("wheel", (event) => {
      event.preventDefault();
      this.zoomBy(2 ** (-event.deltaY / (event.deltaMode ? 8 : 250)), this.placeOf(event));
    }, { passive: false });
    this.fit();
  }

  get fittingZoom() {
    return Math.min(this.canvas.clientWidth / report.scene.width, this.canvas.clientHeight / report.scene.height);
  }

  allowedZoom(zoom) {
    return clamp(zoom, this.fittingZoom / 2, Math.max(MOST_ZOOM, this.fittingZoom));
  }

  fit() {
    this.goTo(report.scene.width / 2, report.scene.height / 2, this.fittingZoom);
  }

  goTo(x, y, zoom = this.zoom) {
    this.x = clamp(x, 0, report.scene.width);
    this.y = clamp(y, 0, report.scene.height);
    this.zoom = this.allowedZoom(zoom);
    this.onChange();
  }

  // The place (x, y) stays where it is on the screen.
  zoomBy(factor, { x, y } = this) {
    const zoom = this.allowedZoom(this.zoom * factor);
    this.goTo(mix(x, this.x, this.zoom / zoom), mix(y, this.y, this.zoom / zoom), zoom);
  }

  placeOf({ clientX, clientY }) {
    const { left, top } = this.canvas.getBoundingClientRect();
    return {
      x: this.x + (clientX - left - this.canvas.clientWidth / 2) / this.zoom,
      y: this.y + (clientY - top - this.canvas.clientHeight / 2) / this.zoom,
    };
  }

  press(event) {
    if (event.button) return;
    this.canvas.setPointerCapture(event.pointerId);
    if (!this.pointers.size) this.travelled = 0;
    this.pointers.set(event.pointerId, event);
  }

  move(event) {
    const last = this.pointers.get(event.pointerId);
    if (!last) return;
    this.pointers.set(event.pointerId, event);
    const gap = (one, other) => Math.hypot(one.clientX - other.clientX, one.clientY - other.clientY);
    this.travelled += gap(event, last);
    const otherFinger = [...this.pointers.values()].find((pointer) => pointer !== event);
    if (otherFinger) {
      this.zoomBy(gap(event, otherFinger) / gap(last, otherFinger) || 1, this.placeOf(otherFinger));
    } else {
      this.goTo(this.x - (event.clientX - last.clientX) / this.zoom, this.y - (event.clientY - last.clientY) / this.zoom);
    }
  }

  release(event) {
    if (this.pointers.delete(event.pointerId) && this.travelled < CLICK_SLACK) this.onClick(this.placeOf(event));
  }

  type(event) {
    const step = { ArrowLeft: [-80, 0], ArrowRight: [80, 0], ArrowUp: [0, -80], ArrowDown: [0, 80] }[event.key];
    const factor = { "+": 2, "=": 2, "-": 0.5 }[event.key];
    if (event.ctrlKey || event.metaKey || !(step || factor)) return;
    event.preventDefault();
    if (step) this.goTo(this.x + step[0] / this.zoom, this.y + step[1] / this.zoom);
    else this.zoomBy(factor);
  }

  // Of the objects under a click or just beside it, the one whose centre is nearest.
  pick(layer, shown, { x, y }) {
    const slack = CLICK_SLACK / this.zoom;
    let best = null;
    for (const i of shown) {
      const [dx, dy] = [x - layer.x[i], y - layer.y[i]];
      if (Math.abs(dy) > layer.reach + slack || Math.abs(dx) > layer.reach + slack) continue;
      const [cos, sin] = [Math.cos(layer.angle[i] || 0), Math.sin(layer.angle[i] || 0)];
      const outside = Math.max(
        Math.abs(dx * cos + dy * sin) - (layer.length[i] / 2 || slack),
        Math.abs(dy * cos - dx * sin) - (layer.width[i] / 2 || slack),
        0,
      );
      const remoteness = outside + Math.hypot(dx, dy) / 1000;
      if (outside <= slack && !(best?.remoteness <= remoteness)) best = { layer, i, remoteness };
    }
    return best;
  }
}
