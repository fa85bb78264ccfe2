// The words and figures around the traces, and the dialogs.

/** @param {Check} check */
function estimateWords({ n, n_right, accuracy, low, high }) {
  const interval = `95% interval ${percent(low)} to ${percent(high)}`;
  return `${percent(accuracy)} of the stages agree (${interval}): ${n_right} of ${n} agreed among the random epochs.`;
}

/** @param {Check} check */
function checkParagraphs(check) {
  const { n_before, scorers, n_shared, n_alike } = check;
  if (!check.is_complete) {
    const words = `A check of ${check.time.slice(0, 10)} was stopped after ${check.n} of ${check.n_drawn} epochs. It gives no accuracy.`;
    return [make("p", { className: "quiet" }, words)];
  }
  const staging = check.is_of_now
    ? "the present staging"
    : `an earlier staging, of ${check.staging}`;
  const words = [`Drawn on ${check.time.slice(0, 10)}, about ${staging} as it stood then.`];
  if (n_before) {
    words.push(
      `The estimate is for the whole night. It also counts as right the ${counted(n_before, "epoch")} answered before the draw, so it can be higher than ${check.n_right} of ${check.n}.`,
    );
  }
  if (n_shared) {
    words.push(
      `${scorers[0].name} and ${scorers[1].name} agreed with each other on ${n_alike} of ${n_shared}.`,
    );
    for (const { name, is_blind } of scorers.slice(1))
      words.push(is_blind ? `${name} took it blind.` : `${name} may have seen the stages before.`);
    words.push(
      `The stages agreed ${scorers.map((own) => `with ${own.name} on ${own.n_right} of ${own.n}`).join(", and ")}.`,
    );
  }
  return [
    make("p", { className: "large" }, estimateWords(check)),
    make("p", { className: "quiet" }, words.join(" ")),
  ];
}

function showChecks() {
  $("agreement-words").replaceChildren(...[...state.checks].reverse().flatMap(checkParagraphs));
  $("agreement").showModal();
}

async function showDownloads() {
  /** @type {Folder} */
  const folder = await get("nights");
  const check = state.agreement
    ? `In its check, ${estimateWords(state.agreement)}`
    : "Its accuracy was not checked.";
  $("finished-title").textContent = state.is_finished
    ? "This night is finished"
    : "This night so far";
  $("finished-words").textContent =
    `${counted(state.n_answered, "epoch")} answered, and ${state.n_inferred} more changed as a result. ${check}`;
  $("open-disputes").textContent = state.disputes.length
    ? `${counted(state.disputes.length, "epoch")} still in dispute. The first scorer's stage stands there.`
    : "";
  const remarks = Object.entries(night?.remarks ?? {});
  $("remarks").textContent = remarks.length
    ? `${remarks.map(([kind]) => kind.toUpperCase()).join(", ")}: ${remarks[0][1]}`
    : "";
  $("export-command").textContent =
    `braindecode-tta export ${folder.quoted} --format edf --out scored`;
  $("finished-lab").replaceChildren(...labWords(folder));
  if (night) $("finished").showModal();
}

/**
 * @param {Night} own
 * @param {number} position
 */
function about(own, position) {
  const isAsked = position === state.asked;
  if (isBlind())
    return isAsked ? "Which stage is this?" : "Looking around. Go back to the question to answer.";
  const dispute = state.disputes.find(([place]) => place === position);
  if (dispute)
    return `In dispute: ${dispute[1]}. ${state.is_finished ? "Reopen to settle it." : "Your answer settles it."}`;
  const stage = labelOf(state.classes[position]);
  const now = {
    scorer: `Answered as ${stage}.`,
    inferred: `Now ${stage}, inferred from the answers.`,
    stager: `Staged as ${stage}.`,
  }[state.sources[position]];
  const isBad = own.bad.includes(position) && state.sources[position] !== "scorer";
  const question = isAsked ? "Which stage is this?" : "Looking around.";
  const lead = state.asked === null ? "Nothing is left to ask." : question;
  const choices = state.differs.find(([place]) => place === position)?.[1];
  const differs = choices === undefined ? "" : ` The stagers differ${choices && `: ${choices}`}.`;
  return `${canAnswer() ? lead : ""} ${isBad ? "Bad signal, so it is unscored." : now}${differs}`;
}

/** @param {Night} own */
function renderResults(own) {
  const [nRecent, nChanged] = state.recent;
  const [before, now] = state.statistics;
  $("statistics").hidden = !own.headings.length;
  $("statistics").tHead.replaceChildren(tableRow("th", ["", "Stager", "Now"]));
  $("statistics").tBodies[0].replaceChildren(
    ...own.headings.map((name, k) => tableRow("td", [name, before[k], now[k]])),
  );
  // The bar is full while those answers change a tenth of the night.
  const max = own.slots.length / 10;
  Object.assign($("left"), { max, value: nChanged ?? max });
  $("left-words").textContent =
    nChanged === null
      ? `This shows after ${nRecent} answers. About 40 are usual.`
      : `The last ${nRecent} answers changed ${counted(nChanged, "epoch")}. The fewer, the less is left. Only a check measures accuracy.`;
  $("checked").hidden = !state.agreement;
  if (state.agreement) $("checked-words").textContent = `Check: ${estimateWords(state.agreement)}`;
  $("join").hidden = !state.can_join;
  Object.assign($("next-dispute"), {
    hidden: !state.disputes.length,
    textContent: `Next of ${state.disputes.length} in dispute`,
  });
  Object.assign($("next-difference"), {
    hidden: !state.differs.length,
    textContent: `Next difference, of ${state.differs.length}`,
  });
  $("finish").textContent = state.is_finished ? "Reopen" : "Finish";
}

function render() {
  if (!night || !shown) return;
  const blind = state.audit;
  const notes = [...state.notes, night.warnings].filter(Boolean);
  $("title").textContent = `Epoch ${numberOf(shown.position)} · ${shown.time}`;
  $("about").textContent = about(night, shown.position);
  $("progress").textContent = blind
    ? `Accuracy check: epoch ${blind[0] + 1} of ${blind[1]}`
    : `${state.n_answered} answered · ${state.n_inferred} inferred${state.is_finished ? " · finished" : ""}`;
  $("note-text").textContent = notes.join(" ");
  const hasFaults = night.has_faults || state.notes.length > 0;
  $("show-notes").textContent = hasFaults ? "! Notes" : "Notes";
  $("show-notes").classList.toggle("warning", hasFaults);
  $("no-traces").textContent = shown.trouble ?? "";
  $("no-traces").hidden = !shown.trouble;
  $("traces").hidden = Boolean(shown.trouble);
  $("show-notes").hidden = Boolean(blind) || !notes.length;
  $("audit").textContent = blind ? "Stop the check" : "Check accuracy";
  $("blind").hidden = !blind;
  for (const id of ["seeing", "verdict", "finish", "show-downloads"]) $(id).hidden = Boolean(blind);
  if (blind) Object.assign($("drawn"), { max: blind[1], value: blind[0] });
  else renderResults(night);
  ["off", "on"].forEach((id, k) => {
    $(`${id}-time`).textContent = `Lights ${id} ${state.lights[k]?.[1] ?? "–"}`;
    $(id).disabled = !shown?.lanes || state.is_finished;
    $(`${id}-clear`).disabled = !state.has_own_lights[k] || state.is_finished;
  });
  for (const button of $("stages").children) button.disabled = !canAnswer();
  for (const id of ["audit", "show-channels", "fainter", "louder"])
    $(id).disabled = Boolean(night.trouble);
  if (state.is_finished) $("audit").disabled = true;
  $("undo").disabled = !state.can_undo;
  $("redo").disabled = !state.can_redo;
  $("back").disabled = state.asked === null || shown.position === state.asked;
  if ($("channels").open) renderLanes();
  drawOverview($("overview"), night, state, shown.position);
  drawTraces($("traces"), shown, night.duration);
}
