// The histograms, the heading rose and the precision-recall curve.

const [BAR, FADED, RULE, LABEL] = ["#0b84c6", "#c5ced8", "#e6ebf0", "#5d6b7a"];

function countInBins(values, chosen, low, step, bins) {
  const counts = new Array(bins).fill(0);
  for (let k = 0; k < chosen.length; k++) {
    const value = values[chosen[k]];
    // Values are rounded, so many lie exactly on an edge, give or take float32's error.
    if (!Number.isNaN(value)) counts[clamp(Math.floor((value - low) / step + 1e-3), 0, bins - 1)]++;
  }
  return counts;
}

function caption(canvas, text) {
  canvas.nextElementSibling.textContent = text;
}

// Draws the axes, and gives the functions that place values between them.
function axes(canvas, low, high, top, rise) {
  const { pen, width, height } = surface(canvas);
  const margin = pen.measureText(brief(top)).width + 16;
  const px = (value) => mix(margin, width - 12, (value - low) / (high - low));
  const py = (value) => mix(height - 20, 8, value / top);
  Object.assign(pen, { textAlign: "right", textBaseline: "middle" });
  for (let value = 0; value <= top * 1.001; value += rise) {
    Object.assign(pen, { fillStyle: RULE }).fillRect(px(low), Math.round(py(value)), px(high) - px(low), 1);
    Object.assign(pen, { fillStyle: LABEL }).fillText(brief(value), margin - 5, py(value));
  }
  pen.textAlign = "center";
  const step = roundStep((high - low) / 6);
  for (let k = Math.ceil(low / step - 1e-6); k * step <= high + 1e-6; k++) pen.fillText(brief(Math.abs(k * step)), px(k * step), height - 9);
  return { pen, px, py };
}

function drawBars(canvas, low, step, all, kept) {
  const top = Math.max(1, ...all);
  const { pen, px, py } = axes(canvas, low, low + step * all.length, top, Math.max(1, roundStep(top / 5)));
  for (const [counts, colour] of [[all, FADED], [kept, BAR]]) {
    pen.fillStyle = colour;
    counts.forEach((count, bin) => {
      const left = px(low + bin * step);
      pen.fillRect(left, py(count), px(low + (bin + 1) * step) - left - 1, py(0) - py(count));
    });
  }
}

// Each chart is set up once, and gives the function that draws it for the objects shown.
function sizeChart(canvas, values, everything) {
  const range = values && usualRange(values);
  canvas.parentElement.hidden = !range;
  if (!range) return () => {};
  const step = roundStep(Math.max((range[1] - range[0]) / 45, report.size_step));
  const low = Math.floor(range[0] / step) * step;
  const bins = Math.floor((range[1] - low) / step + 1e-3) + 1;
  const all = countInBins(values, everything, low, step, bins);
  return (shown) => {
    drawBars(canvas, low, step, all, countInBins(values, shown, low, step, bins));
    let [sum, count] = [0, 0];
    for (let k = 0; k < shown.length; k++) {
      if (values[shown[k]] >= 0) {
        sum += values[shown[k]];
        count++;
      }
    }
    caption(canvas, count ? `Mean ${(sum / count).toFixed(1)} m. The end bars include outliers.` : "Nothing at this score.");
  };
}

function scoreChart(canvas, scores, everything) {
  canvas.parentElement.hidden = !report.scored;
  if (!report.scored) return () => {};
  const counts = (chosen) => countInBins(scores, chosen, 0, SCORE_STEPS / 25, 25);
  const all = counts(everything);
  caption(canvas, "The probability of being real. Grey is below the threshold.");
  return (shown) => drawBars(canvas, 0, 1 / 25, all, counts(shown));
}

function headingChart(canvas, headings, everything) {
  canvas.parentElement.hidden = !headings;
  if (!headings) return () => {};
  const counts = (chosen) => countInBins(headings, chosen, 0, 10, 18);
  const all = counts(everything);
  caption(canvas, `The long axis, clockwise from ${report.scene.georeferenced ? "true north" : "the top of the image"}.`);
  return (shown) => {
    const { pen, width, height } = surface(canvas);
    const radius = height / 2 - 16;
    pen.translate(width / 2, height / 2);
    Object.assign(pen, { strokeStyle: RULE, fillStyle: LABEL, textAlign: "center", textBaseline: "middle" });
    for (const part of [0.5, 1]) {
      pen.beginPath();
      pen.arc(0, 0, radius * part, 0, 2 * Math.PI);
      pen.stroke();
    }
    pen.fillText("0°", 0, -radius - 8);
    pen.fillText("90°", radius + 14, 0);
    pen.fillText("180°", 0, radius + 9);
    pen.strokeStyle = "#fff";
    for (const [sectors, colour] of [[all, FADED], [counts(shown), BAR]]) {
      pen.fillStyle = colour;
      // An axis points both ways. A sector's area is in proportion to its count.
      [...sectors, ...sectors].forEach((count, sector) => {
        const start = ((sector - 9) * Math.PI) / 18;
        pen.beginPath();
        pen.moveTo(0, 0);
        pen.arc(0, 0, radius * Math.sqrt(count / Math.max(...all)), start, start + Math.PI / 18);
        pen.fill();
        pen.stroke();
      });
    }
  };
}

// Precision and recall at every score, from the highest down.
function precisionAndRecall({ score, outcome }) {
  const tallies = Array.from({ length: SCORE_STEPS + 1 }, () => [0, 0, 0]);
  for (let i = 0; i < score.length; i++) tallies[score[i]][outcome[i]]++;
  const points = [];
  for (let step = SCORE_STEPS, hits = 0, alarms = 0; step >= 0; step--) {
    hits += tallies[step][HIT];
    alarms += tallies[step][FALSE_ALARM];
    points[step] = { hits, alarms, precision: hits / (hits + alarms), recall: hits / report.truth.count };
  }
  return points;
}

function drawCurve(canvas, points, threshold) {
  const { pen, px, py } = axes(canvas, 0, 1, 1, 0.2);
  pen.fillText("recall →", px(0.9), py(0) - 10);
  Object.assign(pen, { textAlign: "left" }).fillText("↑ precision", px(0) + 4, py(0) - 10);
  const line = points.filter(({ precision }) => precision >= 0).reverse();
  Object.assign(pen, { strokeStyle: BAR, lineWidth: 2, lineJoin: "round", fillStyle: "#e07b12" }).beginPath();
  if (line.length) pen.moveTo(px(0), py(line[0].precision));
  for (const { precision, recall } of line) pen.lineTo(px(recall), py(precision));
  pen.stroke();
  pen.beginPath();
  pen.arc(px(points[threshold].recall), py(points[threshold].precision), 5, 0, 2 * Math.PI);
  pen.fill();
}
