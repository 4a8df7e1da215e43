// The frames of a sequence in turn, and the trail behind each object. Objects come by frame.

const FRAMES_A_SECOND = 8;
const TRAIL = 30; // frames

class Player {
  constructor({ frame, track }, onChange) {
    Object.assign(this, { onChange, frame: 0, wanted: 0, playing: false });
    const latest = new Map();
    this.previous = Int32Array.from(track, (label, i) => {
      const before = latest.get(label) ?? -1;
      if (label >= 0) latest.set(label, i);
      return before;
    });
    this.tracks = latest.size;
    this.frameOf = frame;
    byId("playback").hidden = false;
    byId("time").max = report.frames.length - 1;
    byId("time").oninput = () => this.show(Number(byId("time").value));
    byId("play").onclick = () => this.toggle();
    byId("trails").onchange = onChange;
    this.label();
  }

  // The picture is decoded first, so that objects are never drawn on another frame than their own.
  async show(frame) {
    this.wanted = frame;
    const { tile } = report.frames[frame];
    bitmapOf(tile, () => {});
    await tile.decoding;
    if (this.wanted !== frame) return;
    for (const other of bitmaps.keys()) if (other !== tile) bitmaps.delete(other);
    report.tiles = [tile];
    this.frame = frame;
    this.label();
    this.onChange();
  }

  label() {
    byId("time").value = this.frame;
    byId("time-value").textContent = `frame ${this.frame} · ${report.frames[this.frame].name}`;
  }

  async toggle() {
    const run = (this.playing = !this.playing && {});
    byId("play").textContent = run ? "Pause" : "Play";
    while (run && this.playing === run) {
      const pause = new Promise((done) => setTimeout(done, 1000 / FRAMES_A_SECOND));
      await Promise.all([this.show((this.wanted + 1) % report.frames.length), pause]);
    }
  }

  present(shown) {
    return shown.filter((i) => this.frameOf[i] === this.frame);
  }

  drawTrails(target, view, { x, y }, shown, { palette, shade }) {
    const mode = byId("trails").value;
    if (mode === "none") return;
    const { left, top } = boxOf(target, view);
    const at = (i) => [(x[i] - left) * view.zoom, (y[i] - top) * view.zoom];
    const paths = palette.map(() => new Path2D());
    const addStep = (i) => {
      if (this.previous[i] < 0) return;
      paths[shade(i)].moveTo(...at(this.previous[i]));
      paths[shade(i)].lineTo(...at(i));
    };
    if (mode === "whole") shown.forEach(addStep);
    else {
      for (let i of this.present(shown)) {
        for (; i >= 0 && this.frameOf[i] > this.frame - TRAIL; i = this.previous[i]) addStep(i);
      }
    }
    paths.forEach((path, k) => Object.assign(target.pen, { strokeStyle: palette[k], lineWidth: 1.5 }).stroke(path));
  }
}
