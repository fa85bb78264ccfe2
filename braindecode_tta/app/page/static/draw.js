// The two canvases: the whole night, and one epoch's traces.

const INK = "#1c2530";
const QUIET = "#56616e";
const GRID = "#e6eaee";
const BLUE = "#0b62a4";
const ORANGE = "#b84a00";
const LEFT = 96;
const RIGHT = 14;

/** @param {HTMLCanvasElement} canvas */
function surface(canvas) {
  const { width, height } = canvas.getBoundingClientRect();
  canvas.width = Math.round(width * devicePixelRatio);
  canvas.height = Math.round(height * devicePixelRatio);
  const pen = /** @type {CanvasRenderingContext2D} */ (canvas.getContext("2d"));
  pen.scale(devicePixelRatio, devicePixelRatio);
  Object.assign(pen, {
    font: "12px system-ui, sans-serif",
    textBaseline: "middle",
    lineJoin: "round",
  });
  /** @type {(colour: string | CanvasPattern | null, ...place: [number, number, number, number]) => void} */
  const box = (colour, ...place) => Object.assign(pen, { fillStyle: colour }).fillRect(...place);
  /** @type {(words: string, x: number, y: number, align: CanvasTextAlign, colour?: string) => void} */
  const write = (words, x, y, textAlign, fillStyle = QUIET) =>
    Object.assign(pen, { textAlign, fillStyle }).fillText(
      words,
      x,
      y,
      textAlign === "right" ? x - 4 : undefined,
    );
  return { pen, width, height, box, write };
}

/** @param {Night["spectrogram"]} spectrogram */
function pictureOf({ pixels, width }) {
  const bytes = Uint8ClampedArray.from(atob(pixels), (letter) => letter.charCodeAt(0));
  const picture = make("canvas", { width, height: bytes.length / 4 / width });
  picture.getContext("2d").putImageData(new ImageData(bytes, width), 0, 0);
  return picture;
}

/** @param {CanvasRenderingContext2D} pen */
function hatching(pen) {
  const tile = make("canvas", { width: 5, height: 5 });
  const own = Object.assign(tile.getContext("2d"), { fillStyle: "#eceff2" });
  own.fillRect(0, 0, 5, 5);
  own.fillStyle = "#98a2ad";
  for (let k = 0; k < 5; k++) own.fillRect(k, 4 - k, 1, 1);
  return pen.createPattern(tile, "repeat");
}

/**
 * The share of the night's length that a click on the overview points at.
 * @param {HTMLCanvasElement} canvas
 * @param {number} clientX
 */
function shareAt(canvas, clientX) {
  const { left, width } = canvas.getBoundingClientRect();
  return (clientX - left - LEFT) / (width - LEFT - RIGHT);
}

/**
 * @param {HTMLCanvasElement} canvas
 * @param {Night} night
 * @param {State} state
 * @param {number} position
 */
function drawOverview(canvas, night, state, position) {
  const { pen, width, height, box, write } = surface(canvas);
  const step = (width - LEFT - RIGHT) / (night.slots[night.slots.length - 1] + 1);
  /** @type {(position: number) => number} */
  const xOf = (k) => LEFT + step * night.slots[k];
  /** @type {(seconds: number) => number} */
  const xAt = (seconds) => LEFT + (step * seconds) / night.duration;
  const top = 76;
  const bottom = height - 36;
  /** @type {(stage: number) => number} */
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
    /** @type {(position: number) => [number, number]} */
    const mark = (k) => [
      xOf(k) + step / 2,
      state.classes[k] < 0 ? bottom + 10 : yOf(state.classes[k]) + 0.5,
    ];
    state.sources.forEach((source, k) => {
      if (source === "inferred") box(BLUE, xOf(k), mark(k)[1] - 4, Math.max(step, 1.5), 8);
    });
    for (const [k] of state.differs) box(QUIET, xOf(k), 66, Math.max(step, 1), 3);
    state.sources.forEach((source, k) => {
      if (source !== "scorer") return;
      pen.beginPath();
      pen.arc(...mark(k), 3.2, 0, 7);
      Object.assign(pen, { fillStyle: INK, strokeStyle: "#fff" }).fill();
      pen.stroke();
    });
    for (const [k] of state.disputes) {
      pen.beginPath();
      pen.arc(...mark(k), 6, 0, 7);
      Object.assign(pen, { strokeStyle: ORANGE, lineWidth: 2 }).stroke();
    }
    for (const k of state.changed ?? []) write("▲", mark(k)[0], bottom + 12, "center", ORANGE);
  } else {
    write(
      "The stages are hidden during the check.",
      (width + LEFT) / 2,
      (top + bottom) / 2,
      "center",
    );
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

/**
 * @param {HTMLCanvasElement} canvas
 * @param {Epoch} epoch
 * @param {number} duration
 */
function drawTraces(canvas, epoch, duration) {
  const sheet = surface(canvas);
  const { width, height, box, write } = sheet;
  if (!epoch.lanes) return;
  const span = width - LEFT - RIGHT;
  const floor = height - 20;
  const pitch = floor / epoch.lanes.length;
  /** @type {(seconds: number) => number} */
  const xAt = (seconds) =>
    LEFT + (span * (seconds + epoch.onset - epoch.start)) / (epoch.stop - epoch.start);
  const labelEvery = duration > 10 ? 5 * Math.ceil(duration / 60) : 1;
  box("#f1f3f6", LEFT, 0, xAt(0) - LEFT, floor);
  box("#f1f3f6", xAt(duration), 0, LEFT + span - xAt(duration), floor);
  for (
    let second = Math.ceil(epoch.start - epoch.onset);
    second <= epoch.stop - epoch.onset;
    second++
  ) {
    const isLabelled = second % labelEvery === 0 && second >= 0 && second <= duration;
    box(isLabelled ? "#c9d0d8" : GRID, Math.round(xAt(second)), 0, 1, floor);
    if (isLabelled) write(`${second} s`, xAt(second), floor + 11, "center");
  }
  for (const edge of [0, duration]) box(QUIET, Math.round(xAt(edge)), 0, 1, floor);
  epoch.lanes.forEach((lane, row) => {
    drawLane(sheet, lane, pitch * (row + 0.5), pitch);
  });
}

/**
 * @param {ReturnType<typeof surface>} sheet
 * @param {Lane} lane
 * @param {number} middle
 * @param {number} pitch
 */
function drawLane({ pen, width, height, box, write }, lane, middle, pitch) {
  const span = width - LEFT - RIGHT;
  // The pixels from the middle of a lane to its reach. A lone trace is not blown up.
  const reach = (settingOf(lane.name).gain * Math.min(pitch, 170)) / 2;
  const downwards = isNegativeUp(lane) ? 1 : -1;
  const scale = `${gainWords(lane)} ${isNegativeUp(lane) ? "−↑" : "+↑"}`;
  const isRoomy = pitch > 46;
  write(lane.name, LEFT - 8, middle - (isRoomy ? 14 : 6), "right", INK);
  if (isRoomy) write(lane.about, LEFT - 8, middle + 1, "right");
  write(scale, LEFT - 8, middle + (isRoomy ? 16 : 7), "right", BLUE);
  if (lane.trouble) write(`! ${lane.trouble}`, LEFT + 4, middle - pitch / 2 + 8, "left", ORANGE);
  if (lane.microvolts && (lane.role === "EEG" || lane.role === "EOG")) {
    // A slow wave must span 75 µV: from one of these lines to the other, at any gain.
    const half = (37.5 / lane.microvolts) * reach;
    for (const side of [-1, 1]) box("#bcd7ec", LEFT, middle + side * half, span, 1);
    if (lane.role === "EEG") write("75 µV", LEFT + span - 2, middle - half - 6, "right", BLUE);
  }
  if (lane.about === "envelope") box("#bcd7ec", LEFT, middle, span, 1);
  pen.save();
  pen.beginPath();
  pen.rect(LEFT, 0, span, height - 20);
  pen.clip();
  pen.beginPath();
  lane.values.forEach((value, k) => {
    if (value === null) return;
    const follows = k && lane.values[k - 1] !== null;
    pen[follows ? "lineTo" : "moveTo"](
      LEFT + (span * k) / lane.values.length,
      middle + (downwards * reach * value) / 1000,
    );
  });
  // Lines of up to one pixel are drawn many times faster than wider ones.
  Object.assign(pen, { strokeStyle: INK, lineWidth: 1 / devicePixelRatio }).stroke();
  pen.restore();
}
