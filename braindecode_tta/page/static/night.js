// One night: which epoch is shown, and what each key and button asks of the server.
"use strict";

let night = null, state, shown, wanted, gain = 1, channels, summaryTimer;
// While a step is under way the epoch is about to change, so a key cannot be meant for the next.
let isBusy = false, isLoading = false, wasTooSoon = false;

const isBlind = () => Boolean(state.audit);
const numberOf = (position) => night.slots[position] + 1;
const labelOf = (stage) => night.classes[stage] ?? "unscored";
const tell = (...words) => ($("last-words").replaceChildren(...words), ($("too-soon").hidden = !wasTooSoon));

async function openNight(id) {
  night = null;
  const found = await get(`nights/${id}`);
  if (location.hash !== `#${id}`) return;
  night = { ...found, path: `nights/${id}`, picture: pictureOf(found.spectrogram) };
  state = found.state;
  shown = null;
  wasTooSoon = false;
  const usual = (found.usual ?? []).join();
  const chosen = JSON.parse(localStorage.getItem(usual) ?? "[]").filter((name) => found.channels?.includes(name));
  channels = chosen.length ? chosen : found.usual ?? [];
  document.title = $("name").textContent = night.name;
  $("verdict").replaceChildren(badge(night.verdict));
  const button = (label, keys, stage) =>
    make("button", { onclick: () => answer(stage) }, `${label} `, keys ? make("kbd", {}, keys[0]) : "");
  $("stages").replaceChildren(...night.classes.map((name, k) => button(name, night.keys[k], k)), button("Cannot score", "U", -1));
  $("channel-list").replaceChildren(...(night.channels ?? []).map((name) =>
    make("label", {}, make("input", { type: "checkbox", value: name, checked: channels.includes(name) }), ` ${name}`)));
  $("no-traces").textContent = night.trouble ?? "";
  $("no-traces").hidden = !night.trouble;
  $("traces").hidden = Boolean(night.trouble);
  tell(night.trouble ? "Without the recording, nothing can be answered." : "Give the stage of the epoch that is shown. The next one then appears.");
  await show(state.asked ?? 0);
}

// Only the last of several quick moves is drawn.
async function show(position) {
  const own = night, request = Symbol();
  wanted = { position: Math.min(Math.max(position, 0), night.slots.length - 1), request };
  isLoading = true;
  const query = [...channels.map((name) => ["channel", name]), ...($("filtered").checked ? [] : [["raw", ""]])];
  try {
    const epoch = await get(`${night.path}/epochs/${wanted.position}`, { query });
    if (night !== own || wanted.request !== request) return;
    shown = { ...epoch, position: wanted.position };
    $("folder").hidden = true;
    $("night").hidden = false;
    render();
    await new Promise(requestAnimationFrame);
  } finally {
    if (wanted.request === request) isLoading = false;
  }
}

function about() {
  const { position } = shown, isAsked = position === state.asked;
  if (isBlind()) return isAsked ? "Which stage is this?" : "Looking around. Go back to the question to answer.";
  const stage = labelOf(state.classes[position]);
  const now = { scorer: `Answered as ${stage}.`, inferred: `Now ${stage}, inferred from your answers.`, stager: `The stager says ${stage}.` };
  const isBad = night.bad.includes(position) && state.sources[position] !== "scorer";
  const lead = night.trouble ? "" : state.asked === null ? "Nothing is left to ask." : isAsked ? "Which stage is this?" : "Looking around.";
  return `${lead} ${isBad ? "Bad signal, so it is unscored." : now[state.sources[position]]}`;
}

function renderResults() {
  const [n_recent, n_changed] = state.recent, [before, now] = state.statistics;
  $("statistics").hidden = !night.headings.length;
  $("statistics").tHead.replaceChildren(tableRow("th", ["", "Stager", "Now"]));
  $("statistics").tBodies[0].replaceChildren(...night.headings.map((name, k) => tableRow("td", [name, before[k], now[k]])));
  // The bar is full while those answers change a tenth of the night.
  const isEarly = n_changed === null, max = night.slots.length / 10;
  Object.assign($("left"), { max, value: isEarly ? max : n_changed });
  $("left-words").textContent = isEarly
    ? `This shows after ${n_recent} answers. About 40 are usual.`
    : `Your last ${n_recent} answers changed ${counted(n_changed, "epoch")}. The fewer, the less is left. Only a check measures accuracy.`;
  $("checked").hidden = !state.agreement;
  if (state.agreement) $("checked").textContent = `Last check: ${agreementWords(state.agreement)}`;
}

function render() {
  if (!night || !shown) return;
  const blind = isBlind(), notes = [...state.notes, night.warnings].filter(Boolean);
  $("title").textContent = `Epoch ${numberOf(shown.position)} · ${shown.time}`;
  $("about").textContent = about();
  $("progress").textContent = blind
    ? `Accuracy check: epoch ${state.audit[0] + 1} of ${state.audit[1]}`
    : `${state.n_answered} answered · ${state.n_inferred} inferred${state.is_finished ? " · finished" : ""}`;
  $("note-text").textContent = notes.join(" ");
  $("show-notes").textContent = state.notes.length ? "! Some answers are not applied" : "! Notes";
  $("show-notes").hidden = blind || !notes.length;
  $("audit").textContent = blind ? "Stop the check" : "Check accuracy";
  $("blind").hidden = !blind;
  for (const id of ["seeing", "verdict", "finish"]) $(id).hidden = blind;
  if (blind) Object.assign($("drawn"), { max: state.audit[1], value: state.audit[0] });
  else renderResults();
  ["off", "on"].forEach((id, k) => {
    $(`${id}-time`).textContent = `Lights ${id} ${state.lights[k]?.[1] ?? "–"}`;
    $(`${id}-clear`).disabled = !state.lights[k];
  });
  for (const button of $("stages").children) button.disabled = !canAnswer();
  for (const id of ["audit", "show-channels", "fainter", "louder"]) $(id).disabled = Boolean(night.trouble);
  $("undo").disabled = !state.can_undo;
  $("back").disabled = state.asked === null || shown.position === state.asked;
  drawOverview($("overview"), night, state, shown.position);
  drawTraces($("traces"), shown, night.duration, gain);
}

const canAnswer = () => Boolean(shown?.lanes) && !(isBlind() && shown.position !== state.asked);

// Send one step, and show it only once the server has it on disk.
async function act(body, then) {
  wasTooSoon = isBusy || isLoading;
  if (wasTooSoon) return ($("too-soon").hidden = false);
  const own = night, wasBlind = isBlind();
  isBusy = true;
  try {
    let next;
    try {
      next = await get(own.path, { body: { ...body, key: own.key, revision: state.revision, is_blind: wasBlind } });
    } catch (error) {
      if (error.status) alertWith(`Not saved. ${error.message}`);
      tell(make("b", { className: "warning" }, error.status ? "Your last step was not saved." : "Your last step was not confirmed."));
      if (error.status === 409 && night === own) state = await get(`${own.path}/state`);
      return render();
    }
    alertWith(next.trouble);
    clearTimeout(summaryTimer);
    summaryTimer = setTimeout(() => ask("summary", { body: {} }).catch((error) => {
      if (error.status) alertWith(`The answers are saved, but summary.tsv is out of date. ${error.message}`);
    }), 1500);
    if (night !== own) return;
    state = next;
    await then();
    if (wasBlind && !isBlind() && state.agreement) {
      $("agreement-words").textContent = agreementWords(state.agreement);
      $("agreement").showModal();
    }
  } finally {
    isBusy = false;
  }
}

function changes() {
  const { changed } = state;
  if (!changed) return [];
  const link = (k) => make("a", { href: "", onclick: (event) => (event.preventDefault(), move(k)) }, `${numberOf(k)}`);
  if (!changed.length) return [" No other epoch changed."];
  return [` ${counted(changed.length, "other epoch")} changed: `, ...changed.slice(0, 8).flatMap((k) => [link(k), " "]), changed[8] ? "…" : ""];
}

function answer(stage) {
  if (!canAnswer()) return;
  const { position } = shown;
  return act({ action: "answer", position, stage }, () => {
    tell(`Saved: epoch ${numberOf(position)} is ${labelOf(stage)}.`, ...changes());
    return show(state.asked ?? position);
  });
}

const undo = () => state.can_undo && act({ action: "undo" }, () => {
  tell(state.position === null ? "An answer was taken back." : `Taken back: epoch ${numberOf(state.position)}.`, ...changes());
  return show(state.position ?? shown.position);
});

const lights = (which, position) => act({ action: `lights ${which}`, position }, () => {
  tell(`Saved: lights ${which} ${position === null ? "as in the recording" : "is set"}.`);
  render();
});

const audit = () => act({ action: isBlind() ? "audit ends" : "audit" }, () => {
  tell(isBlind() ? "The check has begun." : "The check is stopped.");
  return show(state.asked ?? shown.position);
});

const finish = () => act({ action: "finished" }, async () => {
  const folder = await get("nights");
  $("finished-words").textContent = `You answered ${counted(state.n_answered, "epoch")}, and ${state.n_inferred} more changed as a result. `
    + (state.agreement ? `In the last check, ${agreementWords(state.agreement)}` : "Its accuracy was not checked.");
  $("export-command").textContent = `braindecode-tta export ${quoted(folder.folder)} --format edf --out scored`;
  $("finished-lab").replaceChildren(...labWords(folder));
  render();
  $("finished").showModal();
});

const move = (position) => isBusy || position === null || show(position);

function amplify(factor) {
  gain = Math.min(Math.max(gain * factor, 1 / 16), 16);
  render();
}

const CLICKS = {
  undo, audit, finish,
  earlier: () => move(wanted.position - 1),
  later: () => move(wanted.position + 1),
  back: () => move(state.asked),
  fainter: () => amplify(Math.SQRT1_2),
  louder: () => amplify(Math.SQRT2),
  off: () => lights("off", shown.position),
  on: () => lights("on", shown.position),
  "off-clear": () => lights("off", null),
  "on-clear": () => lights("on", null),
  "show-channels": () => $("channels").showModal(),
  "show-notes": () => $("notes").showModal(),
  "next-night": () => (location.hash = ""),
  exports: ({ target }) => target.value && download(`${night.path}/export/${target.value}`).catch((error) => {
    $("finished").close();
    throw error;
  }),
  overview: ({ clientX }) => {
    const slot = Math.floor(shareAt($("overview"), clientX) * (night.slots.at(-1) + 1));
    move(night.slots.findLastIndex((own) => own <= slot));
  },
};
const KEYS = {
  ARROWLEFT: "earlier", ARROWRIGHT: "later", ARROWDOWN: "back",
  Z: "undo", BACKSPACE: "undo", "+": "louder", "=": "louder", "-": "fainter",
};
for (const [id, action] of Object.entries(CLICKS)) $(id).addEventListener("click", action);

// A clicked button would keep the focus, and a stray space would press it again.
addEventListener("click", ({ target, detail }) => detail && target.closest("button")?.blur());

// The second click of a double click would land on the next epoch, unseen.
$("stages").addEventListener("click", (event) => event.detail > 1 && event.stopPropagation(), true);

addEventListener("keydown", (event) => {
  const key = event.key.toUpperCase(), isChord = event.ctrlKey || event.metaKey || event.altKey;
  if (!night || !shown || document.querySelector("dialog[open]") || (isChord && key !== "Z")) return;
  const stage = key.length === 1 ? night.keys.findIndex((keys) => keys.includes(key)) : -1;
  const isAnswer = stage >= 0 || key === "U";
  if (!(isAnswer || key in KEYS)) return;
  event.preventDefault();
  if (event.repeat && (isAnswer || KEYS[key] === "undo")) return;
  if (isAnswer) answer(stage);
  else CLICKS[KEYS[key]]();
});

$("channels").addEventListener("change", ({ target }) => {
  if (target.id !== "filtered") {
    channels = target.checked ? [...channels, target.value] : channels.filter((name) => name !== target.value);
    localStorage.setItem(night.usual.join(), JSON.stringify(channels));
  }
  show(shown.position);
});

function route() {
  alertWith(null);
  night = null;
  if (!location.hash) return openFolder();
  return openNight(location.hash.slice(1)).catch(async (error) => {
    await openFolder();
    throw error;
  });
}

addEventListener("resize", render);
addEventListener("hashchange", route);
route();
