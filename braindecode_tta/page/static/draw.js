// The two canvases: the whole night, and one epoch's traces.
"use strict";

const INK = "#1c2530", QUIET = "#56616e", GRID = "#e6eaee", BLUE = "#0b62a4", ORANGE = "#b84a00";
const LEFT = 96, RIGHT = 14;

function surface(canvas) {
  const { width, height } = canvas.getBoundingClientRect();
  canvas.width = Math.round(width * devicePixelRatio);
  canvas.height = Math.round(height * devicePixelRatio);
  const pen = canvas.getContext("2d");
  pen.scale(devicePixelRatio, devicePixelRatio);
  Object.assign(pen, { font: "12px system-ui, sans-serif", textBaseline: "middle", lineJoin: "round" });
  const box = (colour, ...place) => Object.assign(pen, { fillStyle: colour }).fillRect(...place);
  const write = (words, x, y, textAlign, fillStyle = QUIET) =>
    Object.assign(pen, { textAlign, fillStyle }).fillText(words, x, y, textAlign === "right" ? x - 4 : undefined);
  return { pen, width, height, box, write };
}

function pictureOf({ pixels, width }) {
  const bytes = Uint8ClampedArray.from(atob(pixels), (letter) => letter.charCodeAt(0));
  const picture = make("canvas", { width, height: bytes.length / 4 / width });
  picture.getContext("2d").putImageData(new ImageData(bytes, width), 0, 0);
  return picture;
}

function hatching(pen) {
  const tile = make("canvas", { width: 5, height: 5 });
  const own = Object.assign(tile.getContext("2d"), { fillStyle: "#eceff2" });
  own.fillRect(0, 0, 5, 5);
  own.fillStyle = "#98a2ad";
  for (let k = 0; k < 5; k++) own.fillRect(k, 4 - k, 1, 1);
  return pen.createPattern(tile, "repeat");
}

// The share of the night's length that a click on the overview points at.
function shareAt(canvas, clientX) {
  const { left, width } = canvas.getBoundingClientRect();
  return (clientX - left - LEFT) / (width - LEFT - RIGHT);
}

function drawOverview(canvas, night, state, position) {
  const { pen, width, height, box, write } = surface(canvas);
  const step = (width - LEFT - RIGHT) / (night.slots.at(-1) + 1);
  const xOf = (k) => LEFT + step * night.slots[k], xAt = (seconds) => LEFT + (step * seconds) / night.duration;
  const top = 76, bottom = height - 36;
  const yOf = (stage) => top + ((bottom - top) * night.levels[stage]) / (night.classes.length - 1);

  pen.drawImage(night.picture, LEFT, 10, width - LEFT - RIGHT, 54);
  write(`${Math.round(night.spectrogram.highest)} Hz`, LEFT - 8, 16, "right");
  write("0", LEFT - 8, 58, "right");
  const hatch = hatching(pen);
  for (const k of night.bad) box(hatch, Math.floor(xOf(k)), 10, Math.ceil(step) + 0.5, bottom);
  for (const [seconds, label] of night.ticks) {
    box(QUIET, xAt(seconds), height - 20, 1, 4);
    write(label, Math.min(xAt(seconds), width - 18), height - 8, "center");
  }
  if (state.classes) {
    night.classes.forEach((name, stage) => {
      box(GRID, LEFT, yOf(stage), width - LEFT - RIGHT, 1);
      write(name, LEFT - 8, yOf(stage), "right");
    });
    pen.beginPath();
    state.classes.forEach((stage, k) => {
      if (stage < 0) return;
      const follows = state.classes[k - 1] >= 0 && night.slots[k - 1] === night.slots[k] - 1;
      pen[follows ? "lineTo" : "moveTo"](xOf(k), yOf(stage) + 0.5);
      pen.lineTo(xOf(k) + step, yOf(stage) + 0.5);
    });
    Object.assign(pen, { strokeStyle: QUIET, lineWidth: 1 }).stroke();
    const mark = (k) => [xOf(k) + step / 2, state.classes[k] < 0 ? bottom + 10 : yOf(state.classes[k]) + 0.5];
    state.sources.forEach((source, k) => source === "inferred" && box(BLUE, xOf(k), mark(k)[1] - 4, Math.max(step, 1.5), 8));
    state.sources.forEach((source, k) => {
      if (source !== "scorer") return;
      pen.beginPath();
      pen.arc(...mark(k), 3.2, 0, 7);
      Object.assign(pen, { fillStyle: INK, strokeStyle: "#fff" }).fill();
      pen.stroke();
    });
    for (const k of state.changed ?? []) write("▲", mark(k)[0], bottom + 12, "center", ORANGE);
  } else {
    write("The stages are hidden during the check.", (width + LEFT) / 2, (top + bottom) / 2, "center");
  }
  state.lights.forEach((light, isOn) => {
    if (!light) return;
    const x = Math.min(Math.max(xAt(light[0]), LEFT), width - RIGHT);
    box("#ffffffa0", isOn ? x : LEFT, 10, isOn ? width - RIGHT - x : x - LEFT, bottom);
    for (let y = 10; y < bottom + 10; y += 6) box(INK, x, y, 1, 3);
  });
  box("#fff", xOf(position) + step / 2 - 2, 10, 4, 54);
  box(ORANGE, xOf(position) + step / 2 - 1, 6, 2, bottom + 4);
  write("▼", xOf(position) + step / 2, 5, "center", ORANGE);
}

function drawTraces(canvas, epoch, duration, gain) {
  const { pen, width, height, box, write } = surface(canvas);
  if (!epoch.lanes) return;
  const span = width - LEFT - RIGHT, floor = height - 20, pitch = floor / epoch.lanes.length;
  const xAt = (seconds) => LEFT + (span * (seconds + epoch.onset - epoch.start)) / (epoch.stop - epoch.start);
  const labelEvery = duration > 10 ? 5 * Math.ceil(duration / 60) : 1;
  box("#f1f3f6", LEFT, 0, xAt(0) - LEFT, floor);
  box("#f1f3f6", xAt(duration), 0, LEFT + span - xAt(duration), floor);
  for (let second = Math.ceil(epoch.start - epoch.onset); second <= epoch.stop - epoch.onset; second++) {
    const isLabelled = second % labelEvery === 0 && second >= 0 && second <= duration;
    box(isLabelled ? "#c9d0d8" : GRID, Math.round(xAt(second)), 0, 1, floor);
    if (isLabelled) write(`${second} s`, xAt(second), floor + 11, "center");
  }
  for (const edge of [0, duration]) box(QUIET, Math.round(xAt(edge)), 0, 1, floor);

  // The pixels from the middle of a lane to its reach. A lone trace is not blown up.
  const reach = (gain * Math.min(pitch, 170)) / 2;
  epoch.lanes.forEach((lane, row) => {
    const middle = pitch * (row + 0.5), isRoomy = pitch > 46;
    write(lane.name, LEFT - 8, middle - 14 * isRoomy, "right", INK);
    if (isRoomy) write(lane.about, LEFT - 8, middle + 1, "right");
    if (lane.microvolts) {
      // 75 µV is what a slow wave must span, so that is the bar wherever it fits.
      const fits = (size) => (size / lane.microvolts) * reach <= 0.7 * pitch && size <= lane.microvolts;
      const size = [500, 75, 50, 20, 10, 5, 2].find(fits) ?? 1, length = (size / lane.microvolts) * reach;
      box(BLUE, LEFT - 4, middle - length / 2, 2, length);
      if (isRoomy) write(`${size} µV`, LEFT - 8, middle + 16, "right", BLUE);
      else write(`${size} µV`, LEFT + 3, middle - pitch / 2 + 6, "left", BLUE);
      for (const side of size === 75 ? [-1, 1] : []) box("#bcd7ec", LEFT, middle + (side * length) / 2, span, 1);
    } else if (isRoomy) {
      write("unit unknown", LEFT - 8, middle + 16, "right");
    }
    pen.save();
    pen.beginPath();
    pen.rect(LEFT, 0, span, floor);
    pen.clip();
    pen.beginPath();
    lane.values.forEach((value, k) => {
      if (value === null) return;
      const follows = k && lane.values[k - 1] !== null;
      pen[follows ? "lineTo" : "moveTo"](LEFT + (span * k) / lane.values.length, middle - (reach * value) / 1000);
    });
    // Lines of up to one pixel are drawn many times faster than wider ones.
    Object.assign(pen, { strokeStyle: INK, lineWidth: 1 / devicePixelRatio }).stroke();
    pen.restore();
  });
}
