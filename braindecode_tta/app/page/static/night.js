// One night: which epoch is shown, and what each step asks of the server.

// Nobody has read an epoch this many milliseconds after it appeared: such a key was for the last one.
const SEEN = 150;

/** @type {Night | null} */
let night = null;
/** @type {State} */
let state;
/** @type {Epoch | null} */
let shown = null;
// When the epoch that is shown came up in reply to a step.
let askedAt = 0;
// Steps and moves are done one after the other. While any waits, the epoch is about to change.
let queue = Promise.resolve();
let nWaiting = 0;
// The epoch that the tour of the stagers' differences has come to.
let touredTo = -1;

const isBlind = () => Boolean(state.audit);
/** @type {(position: number) => number} */
const numberOf = (position) => (night?.slots[position] ?? 0) + 1;
/** @type {(stage: number) => string} */
const labelOf = (stage) => night?.classes[stage] ?? "unscored";
/** @type {(...words: (Node | string)[]) => void} */
const tell = (...words) => $("last-words").replaceChildren(...words);
const canAnswer = () =>
  Boolean(shown?.lanes) && (isBlind() ? shown?.position === state.asked : !state.is_finished);
/** @type {(action: () => unknown) => Promise<void>} */
const inTurn = (action) => {
  const own = night;
  nWaiting++;
  const done = queue.then(async () => {
    try {
      if (night === own) await action();
    } finally {
      nWaiting--;
    }
  });
  queue = done.then(null, () => {}); // whoever asked for it is told
  return done;
};

/**
 * Say that an input was not taken. The notice stays until it is dismissed.
 * @param {string} reason
 */
function dropped(reason) {
  $("dropped").append(make("li", {}, reason));
  $("too-soon").hidden = false;
  $("dropped").lastChild.scrollIntoView({ block: "nearest" });
}

function dismiss() {
  $("dropped").replaceChildren();
  $("too-soon").hidden = true;
}

/**
 * @param {string} id
 * @param {boolean} joins Whether to take another scorer's check before any stage is shown.
 */
async function openNight(id, joins) {
  const hash = location.hash;
  const found = await get(`nights/${id}`, { query: joins ? [["join", ""]] : [] });
  state = found.state;
  if (joins && state.can_join) {
    const body = { action: "audit joined", key: found.key, revision: state.revision };
    state = await get(`nights/${id}`, { body });
  }
  if (location.hash !== hash) return;
  /** @type {Night} */
  const own = { ...found, path: `nights/${id}`, picture: pictureOf(found.spectrogram) };
  night = own;
  shown = null;
  touredTo = -1;
  takeLayout(own);
  dismiss();
  document.title = $("name").textContent = own.name;
  $("verdict").replaceChildren(badge(own.verdict, own.meaning));
  /** @type {(label: string, keys: string, stage: number) => HTMLElement} */
  const button = (label, keys, stage) => {
    const onclick = (/** @type {MouseEvent} */ event) =>
      answer(stage, event.timeStamp, event.detail > 1);
    return make("button", { onclick }, `${label} `, keys ? make("kbd", {}, keys[0]) : "");
  };
  $("stages").replaceChildren(
    ...own.classes.map((name, k) => button(name, own.keys[k], k)),
    button("Cannot score", "U", -1),
  );
  if (own.trouble) tell("Without the recording, nothing can be answered.");
  else if (state.is_finished) tell("This night is finished. Reopen it to change it.");
  else tell("Give the stage of the epoch that is shown. The next one then appears.");
  await inTurn(() => show(state.asked ?? 0));
}

/** @param {number} wanted */
async function show(wanted) {
  const own = night;
  if (!own) return;
  const position = Math.min(Math.max(wanted, 0), own.slots.length - 1);
  const query = [
    ...layout.lanes.map(({ name }) => ["channel", name]),
    ...(layout.is_filtered ? [] : [["raw", ""]]),
  ];
  const path = `${own.path}/epochs/${position}`;
  // An epoch whose traces fail to load is shown without any, so that it takes no answer.
  const epoch = await get(path, { query }).catch(async (error) => {
    if (night === own && shown) shown = { ...shown, lanes: undefined };
    if (!error.status) throw error;
    return { ...(await get(path)), trouble: error.message };
  });
  if (night !== own) return;
  shown = { trouble: own.trouble, ...epoch, position };
  $("folder").hidden = true;
  $("night").hidden = false;
  render();
  if (!document.hidden) await new Promise(requestAnimationFrame);
}

// After a cut, what was last sent may or may not have arrived. Only the server knows.
async function redraw() {
  if (!night) return route();
  await inTurn(async () => {
    if (!night) return;
    state = await get(`${night.path}/state`);
    tell("The connection is back. This is the night as the server has it.");
    await show(state.asked ?? shown?.position ?? 0);
    askedAt = performance.now();
  });
}

/**
 * Send one step, and show it only once the server has it on disk. Call it in turn.
 * @param {object} step
 * @param {() => unknown} then
 */
async function act(step, then) {
  if (!night) return;
  if (wasCut) return dropped("A step was not taken, since the server did not answer.");
  const own = night;
  const wasBlind = isBlind();
  let next;
  try {
    next = await get(own.path, {
      body: { ...step, key: own.key, revision: state.revision, is_blind: wasBlind },
    });
  } catch (error) {
    if (!(error instanceof ServerError)) throw error;
    if (error.status) alertWith(`Not saved. ${error.message}`);
    const words = error.status
      ? "Your last step was not saved."
      : "Your last step was not confirmed.";
    tell(make("b", { className: "warning" }, words));
    if (error.status === 409 && night === own) state = await get(`${own.path}/state`);
    return render();
  }
  alertWith(next.trouble);
  if (night !== own) return;
  state = next;
  await then();
  askedAt = performance.now();
  if (wasBlind && !isBlind() && state.checks.length) showChecks();
}

/** @param {number} position */
const linkTo = (position) => {
  const onclick = (/** @type {Event} */ event) => {
    event.preventDefault();
    goTo(() => position);
  };
  return make("a", { href: "", onclick }, `${numberOf(position)}`);
};

function changes() {
  const { changed } = state;
  if (!changed) return [];
  if (!changed.length) return [" No other epoch changed."];
  const links = changed.slice(0, 8).flatMap((position) => [linkTo(position), " "]);
  return [
    ` ${counted(changed.length, "other epoch")} changed: `,
    ...links,
    changed.length > 8 ? "…" : "",
  ];
}

/**
 * @param {number} stage
 * @param {number} time When the key or the button went down.
 * @param {boolean} isRepeat Whether this is the second click of a double click.
 */
function answer(stage, time, isRepeat) {
  if (!shown) return;
  const { position } = shown;
  const what = `${labelOf(stage)}, at epoch ${numberOf(position)},`;
  if (!shown.lanes) return dropped(`${what} was not taken: no trace is shown.`);
  if (state.is_finished) return dropped(`${what} was not taken: reopen this night first.`);
  if (!canAnswer()) return dropped(`${what} was not taken: go back to the question first.`);
  if (isRepeat || nWaiting || time < askedAt + SEEN)
    return dropped(`${what} came too soon, and was not taken.`);
  const wasDisputed = state.disputes?.some(([own]) => own === position);
  return inTurn(() =>
    act({ action: "answer", position, stage }, () => {
      if (!wasDisputed && state.disputes?.some(([own]) => own === position)) {
        tell(`Saved, and in dispute: epoch ${numberOf(position)} keeps the other scorer's stage.`);
        return show(state.asked ?? position);
      }
      tell(`Saved: epoch ${numberOf(position)} is ${labelOf(stage)}.`, ...changes());
      const dispute = wasDisputed ? after(position, state.disputes) : undefined;
      const difference = position === touredTo ? nextDifference() : undefined;
      return show(dispute ?? difference ?? state.asked ?? position);
    }),
  );
}

/** @param {"undo" | "redo"} action */
const undoOrRedo = (action) =>
  inTurn(() => {
    if (state.is_finished) return dropped(`Reopen this night to ${action} a step.`);
    if (!(action === "undo" ? state.can_undo : state.can_redo))
      return dropped(`You have no step to ${action}.`);
    return act({ action }, () => {
      const position = state.position ?? null;
      const what = position === null ? state.step : `epoch ${numberOf(position)}`;
      tell(`${action === "undo" ? "Taken back" : "Done again"}: ${what}.`, ...changes());
      const next = action === "redo" && position !== null ? state.asked : position;
      return show((isBlind() ? state.asked : next) ?? shown?.position ?? 0);
    });
  });

/**
 * @param {string} which
 * @param {number | null} position
 */
const lights = (which, position) =>
  inTurn(() =>
    act({ action: `lights ${which}`, position }, () => {
      tell(`Saved: lights ${which} ${position === null ? "as in the recording" : "is set"}.`);
      render();
    }),
  );

/** @param {string} action */
const audit = (action) =>
  inTurn(() =>
    act({ action }, () => {
      tell(isBlind() ? "The check has begun." : "The check is stopped. Any earlier one is kept.");
      return show(state.asked ?? shown?.position ?? 0);
    }),
  );

/** @param {"finished" | "reopened"} action */
const finish = (action) =>
  inTurn(() =>
    act({ action }, async () => {
      tell(state.is_finished ? "This night is finished." : "This night is open again.");
      if (state.is_finished) await showDownloads();
      return render();
    }),
  );

/**
 * Go to an epoch that is worked out once the steps before it are done.
 * @param {(position: number) => number | null | undefined} from
 */
const goTo = (from) =>
  inTurn(() => {
    const position = from(shown?.position ?? 0);
    return typeof position === "number" && show(position);
  });

/**
 * Give the first of some epochs that comes after one, going round at the end.
 * @param {number} position
 * @param {[number, string][]} epochs
 */
const after = (position, epochs) => (epochs.find(([own]) => own > position) ?? epochs[0])?.[0];

function nextDifference() {
  const position = after(touredTo, state.differs ?? []);
  touredTo = position ?? -1;
  return position;
}

async function route() {
  alertWith(null);
  closeDialogs();
  night = null;
  if (!location.hash) return openFolder();
  const [id, more] = location.hash.slice(1).split("/");
  try {
    await openNight(id, more === "check");
  } catch (error) {
    night = null;
    await openFolder();
    throw error;
  }
}
