// Which traces are shown, in which order, and each one's gain and polarity. The folder keeps it.

/** @type {Layout} */
let layout = { lanes: [], is_filtered: true };

/** @type {(name: string) => LaneSetting} */
const usualSetting = (name) => ({ name, gain: 1, is_flipped: false });
/** @type {(name: string) => LaneSetting} */
const settingOf = (name) => layout.lanes.find((lane) => lane.name === name) ?? usualSetting(name);
/** @type {(lane: Lane) => boolean} */
const isNegativeUp = (lane) => lane.is_negative_up !== settingOf(lane.name).is_flipped;

/**
 * The microvolts from the middle of a lane to its edge.
 * @param {Lane} lane
 */
function gainWords(lane) {
  const { gain } = settingOf(lane.name);
  if (lane.microvolts) return `±${Number((lane.microvolts / gain).toPrecision(3))} µV`;
  return `×${Number(gain.toPrecision(2))}`;
}

/** @param {Night} own */
function takeLayout(own) {
  const kept = (own.layout?.lanes ?? []).filter((lane) => own.channels?.includes(lane.name));
  const lanes = kept.length ? kept : (own.usual ?? []).map(usualSetting);
  layout = { lanes, is_filtered: own.layout?.is_filtered ?? true };
}

// One at a time, so that the last change is the one that stays.
let savingLayout = Promise.resolve();

/** @param {boolean} needsSamples */
function layoutChanged(needsSamples) {
  if (!night || !shown) return;
  const path = `${night.path}/layout`;
  const body = structuredClone(layout);
  const failed = (/** @type {ServerError} */ error) =>
    error.status && alertWith(`The layout of the lanes is not kept. ${error.message}`);
  savingLayout = savingLayout.then(() => get(path, { body }).catch(failed));
  if (needsSamples) return inTurn(() => show(shown?.position ?? 0));
  render();
}

/**
 * @param {LaneSetting[]} lanes
 * @param {number} factor
 */
function amplify(lanes, factor) {
  for (const lane of lanes) lane.gain = Math.min(Math.max(lane.gain * factor, 1 / 32), 32);
  layoutChanged(false);
}

/**
 * @param {Lane} lane
 * @param {number} row
 */
function laneRow(lane, row) {
  const setting = settingOf(lane.name);
  /** @type {(text: string, label: string, action: () => void, disabled?: boolean) => HTMLElement} */
  const button = (text, label, onclick, disabled = false) =>
    make("button", { onclick, disabled, ariaLabel: `${label}: ${lane.name}`, title: label }, text);
  /** @param {number} step */
  const move = (step) => {
    layout.lanes.splice(row + step, 0, ...layout.lanes.splice(layout.lanes.indexOf(setting), 1));
    layoutChanged(true);
  };
  /** @param {Partial<LaneSetting>} change */
  const set = (change) => {
    Object.assign(setting, change);
    layoutChanged(false);
  };
  return tableRow("td", [
    make(
      "span",
      {},
      lane.name,
      lane.trouble ? make("div", { className: "warning" }, lane.trouble) : "",
    ),
    button("−", "Less gain", () => amplify([setting], Math.SQRT1_2)),
    gainWords(lane),
    button("+", "More gain", () => amplify([setting], Math.SQRT2)),
    button(isNegativeUp(lane) ? "negative up" : "positive up", "Turn over", () =>
      set({ is_flipped: !setting.is_flipped }),
    ),
    button("Reset", "Reset", () => set(usualSetting(lane.name))),
    button("↑", "Move up", () => move(-1), row === 0),
    button("↓", "Move down", () => move(1), row === layout.lanes.length - 1),
  ]);
}

function renderLanes() {
  const names = layout.lanes.map((lane) => lane.name);
  // The controls are made anew, so the focus is handed to the one of the same name.
  /** @type {(control: any) => string | undefined} */
  const nameOf = (control) => control?.ariaLabel ?? control?.value;
  const focused = nameOf(document.activeElement);
  $("lanes").replaceChildren(...(shown?.lanes ?? []).map(laneRow));
  $("filtered").checked = layout.is_filtered;
  const box = (/** @type {string} */ name) =>
    make("input", { type: "checkbox", value: name, checked: names.includes(name) });
  $("channel-list").replaceChildren(
    ...(night?.channels ?? []).map((name) => make("label", {}, box(name), ` ${name}`)),
  );
  if (!focused || $("channels").contains(document.activeElement)) return;
  const controls = [...$("channels").querySelectorAll("button, input")];
  const place = controls.findIndex((control) => nameOf(control) === focused);
  // A lane that has reached the top or the bottom cannot move on: its other arrow takes over.
  const step = focused.startsWith("Move up") ? 1 : -1;
  controls[controls[place]?.disabled ? place + step : place]?.focus();
}

$("channels").addEventListener("change", (/** @type {{target: HTMLInputElement}} */ { target }) => {
  if (target.id === "filtered") layout.is_filtered = target.checked;
  else if (target.checked) layout.lanes.push(usualSetting(target.value));
  else layout.lanes = layout.lanes.filter((lane) => lane.name !== target.value);
  layoutChanged(true);
});

$("usual-lanes").addEventListener("click", () => {
  layout = { lanes: (night?.usual ?? []).map(usualSetting), is_filtered: true };
  layoutChanged(true);
});
