// The list of nights.

/** @param {Folder} folder */
function labWords({ quoted, aim, n_ready, n_needed }) {
  const people = n_ready === 1 ? "1 person has" : `${n_ready} people have`;
  const ready = `${people} a night with ${aim} answers or more.`;
  if (n_ready < n_needed)
    return [`${ready} With ${n_needed}, you can calibrate the stager to your lab.`];
  const command = `braindecode-tta calibrate ADAPTER ${quoted} --out lab.adapter`;
  return [
    `${ready} That is enough to calibrate. With your stager as ADAPTER, run `,
    make("code", {}, command),
  ];
}

/** @type {(...parts: (Node | string)[]) => HTMLElement} A line may break between the parts only. */
const inParts = (...parts) =>
  make(
    "span",
    {},
    ...parts.flatMap((part) => [make("span", { className: "unbroken" }, part), " "]),
  );

/** @param {ListedNight} night */
function progressOf(night) {
  const stage = night.is_checking ? "in a check" : night.review;
  const answers = night.n_answered ? counted(night.n_answered, "answer") : "no answers";
  const disputes = night.n_disputed ? `${night.n_disputed} in dispute` : "";
  return inParts(stage ? badge(stage) : "", answers + (disputes && ","), disputes);
}

/** @param {ListedNight} night */
function checkOf({ audit, can_join, has_seen, id }) {
  const result = audit
    ? [
        `${percent(audit.accuracy)} (${percent(audit.low)}–${percent(audit.high)},`,
        `n = ${audit.n})`,
      ]
    : [];
  const link = make("a", { href: `#${id}/check` }, has_seen ? "Take it too" : "Take it blind");
  return inParts(...result, can_join ? link : "");
}

/**
 * A row of figures, and below it where the recording lies and what there is to say of it.
 * @param {ListedNight} night
 * @param {number} nColumns
 * @param {Record<string, string>} meanings
 */
function nightRows(night, nColumns, meanings) {
  if (night.trouble) {
    const reason = make("td", { colSpan: nColumns - 1, className: "warning" }, night.trouble);
    return make("tbody", {}, make("tr", {}, make("td", {}, night.name), reason));
  }
  const cells = [
    make("a", { href: `#${night.id}` }, night.name),
    inParts(...(night.start_time?.slice(0, -3) ?? "").split(" ")),
    badge(night.verdict, meanings[night.verdict]),
    progressOf(night),
    checkOf(night),
    ...night.statistics,
  ];
  const place = night.has_moved
    ? make("span", { className: "warning" }, `! The recording has moved from ${night.source}.`)
    : night.source;
  const notes = night.notes ? make("div", { className: "warning" }, `! ${night.notes}`) : "";
  const information = make("div", {}, night.information);
  const about = [night.subject ? `${night.subject} · ` : "", place, information, notes];
  return make(
    "tbody",
    {},
    tableRow("td", [...cells, ...Array(nColumns - cells.length).fill("")]),
    make("tr", { className: "about" }, make("td", { colSpan: nColumns }, ...about)),
  );
}

async function openFolder() {
  /** @type {Folder} */
  const found = await get("nights");
  const isEmpty = !found.nights.length;
  const statistics = found.nights.some((night) => night.statistics.length) ? found.headings : [];
  const headings = ["Night", "Start", "Verdict", "Progress", "Accuracy check", ...statistics];
  const meanings = Object.fromEntries(found.verdicts);
  document.title = "Nights";
  $("folder-name").textContent = found.folder;
  $("scorer").textContent = `Scorer: ${found.scorer}`;
  $("lab").replaceChildren(...labWords(found));
  $("damaged").replaceChildren(...found.damaged.map((reason) => make("p", {}, `! ${reason}`)));
  $("nights").replaceChildren(
    make("thead", {}, tableRow("th", headings)),
    ...found.nights.map((night) => nightRows(night, headings.length, meanings)),
  );
  $("verdicts").replaceChildren(
    ...found.verdicts.map(([word, meaning]) => make("p", {}, badge(word), ` ${meaning}`)),
  );
  $("empty-command").textContent =
    `braindecode-tta predict starter RECORDINGS --out ${found.quoted}`;
  for (const id of ["nights", "lab", "report", "verdicts"]) $(id).hidden = isEmpty;
  $("empty").hidden = !isEmpty;
  $("night").hidden = true;
  $("folder").hidden = false;
}

$("report").addEventListener("click", async () => {
  const label = $("report").textContent;
  Object.assign($("report"), { disabled: true, textContent: "Drawing the nights…" });
  await download("report").finally(() =>
    Object.assign($("report"), { disabled: false, textContent: label }),
  );
});
