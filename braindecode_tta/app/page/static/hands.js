// The keys and the buttons.

/**
 * A button that turns into its opposite must not take the second click of a double click.
 * @param {() => unknown} action
 */
const once = (action) => (/** @type {MouseEvent} */ event) =>
  event.detail > 1 || nWaiting || action();

/** @type {Record<string, (event?: any) => unknown>} */
const CLICKS = {
  undo: () => undoOrRedo("undo"),
  redo: () => undoOrRedo("redo"),
  audit: once(() => audit(isBlind() ? "audit ends" : "audit")),
  join: once(() => audit("audit joined")),
  finish: once(() => finish(state.is_finished ? "reopened" : "finished")),
  dismiss,
  earlier: () => goTo((position) => position - 1),
  later: () => goTo((position) => position + 1),
  back: () => goTo(() => state.asked),
  "next-dispute": () => goTo((position) => after(position, state.disputes)),
  "next-difference": () => goTo(nextDifference),
  fainter: () => amplify(layout.lanes, Math.SQRT1_2),
  louder: () => amplify(layout.lanes, Math.SQRT2),
  off: () => shown && lights("off", shown.position),
  on: () => shown && lights("on", shown.position),
  "off-clear": () => lights("off", null),
  "on-clear": () => lights("on", null),
  "show-channels": () => {
    renderLanes();
    $("channels").showModal();
  },
  "show-notes": () => $("notes").showModal(),
  "show-checks": showChecks,
  "show-downloads": showDownloads,
  "next-night": () => location.assign("#"),
  exports: async ({ target }) => {
    try {
      if (target.value) await download(`${night?.path}/export/${target.value}`);
    } catch (error) {
      $("finished").close();
      throw error;
    }
  },
  overview: ({ clientX }) => {
    const slots = night?.slots ?? [];
    const slot = Math.floor(shareAt($("overview"), clientX) * (slots[slots.length - 1] + 1));
    goTo(() => slots.findLastIndex((own) => own <= slot));
  },
};
/** @type {Record<string, string>} */
const KEYS = {
  ARROWLEFT: "earlier",
  ARROWRIGHT: "later",
  ARROWDOWN: "back",
  Z: "undo",
  BACKSPACE: "undo",
  Y: "redo",
  "+": "louder",
  "=": "louder",
  "-": "fainter",
};

/**
 * Name a key whatever the layout. A French or Czech top row gives no digits without Shift, and a
 * Greek or Russian layout gives no Latin letters: there the place of the key counts. But a sign of
 * the gain is that sign, though several layouts have it on a digit's key.
 * @param {KeyboardEvent} event
 * @param {string} stageKeys
 */
function keyOf({ key, code }, stageKeys) {
  if (key === "+" || key === "=" || key === "-") return key;
  const [, kind, place] = code.match(/^(Digit|Key)(.)$/) ?? [];
  if (kind === "Digit" && stageKeys.includes(place)) return place;
  const isOtherAlphabet = kind === "Key" && /^\p{L}$/u.test(key) && !/^[a-z]$/i.test(key);
  return isOtherAlphabet ? place : key.toUpperCase();
}

addEventListener("keydown", (event) => {
  if (!night || !shown || document.querySelector("dialog[open]")) return;
  const key = keyOf(event, night.keys.join(""));
  if ((event.ctrlKey || event.metaKey || event.altKey) && !"ZY".includes(key)) return;
  const stage = key.length === 1 ? night.keys.findIndex((keys) => keys.includes(key)) : -1;
  const action = key === "Z" && event.shiftKey ? "redo" : KEYS[key];
  if (stage < 0 && key !== "U" && !action) return;
  event.preventDefault();
  // A key that is held is one input, and not many. An arrow goes on only as fast as it is drawn.
  if (event.repeat && (!action || action === "undo" || action === "redo" || nWaiting)) return;
  if (stage >= 0 || key === "U") answer(stage, event.timeStamp, false);
  else CLICKS[action]();
});

for (const [id, action] of Object.entries(CLICKS)) $(id).addEventListener("click", action);

// A clicked button would keep the focus, and a stray space would press it again.
addEventListener("click", ({ target, detail }) => {
  if (detail && target instanceof Element) target.closest("button")?.blur();
});

addEventListener("resize", render);
addEventListener("hashchange", route);
route();
