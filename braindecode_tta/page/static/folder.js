// The list of nights.
"use strict";

const quoted = (path) => (/^[\w./\\:-]+$/.test(path) ? path : JSON.stringify(path));

function labWords({ folder, aim, n_ready, n_needed }) {
  const ready = `${counted(n_ready, "night")} ${n_ready === 1 ? "has" : "have"} ${aim} answers or more.`;
  if (n_ready < n_needed) {
    return [`${ready} With ${n_needed}, from different people, you can calibrate the stager to your lab.`];
  }
  const command = make("code", {}, `braindecode-tta calibrate ADAPTER ${quoted(folder)} --out lab.adapter`);
  return [`${ready} That is enough to calibrate, if they are from different people. With your stager as ADAPTER, run `, command];
}

const agreementWords = ({ n, accuracy, low, high }) =>
  `${percent(accuracy)} of the stages agree with you (95% interval ${percent(low)} to ${percent(high)}), judged by ${counted(n, "random epoch")}.`;

function nightRow(night, n_columns) {
  if (night.trouble) {
    const reason = make("td", { colSpan: n_columns - 1, className: "warning" }, night.trouble);
    return make("tr", {}, make("td", {}, night.name), reason);
  }
  const answers = night.n_answered ? ` ${counted(night.n_answered, "answer")}` : " no answers";
  const { audit } = night;
  const cells = [
    make("a", { href: `#${night.id}` }, night.name),
    night.start_time?.slice(0, -3) ?? "",
    badge(night.verdict),
    make("span", {}, night.review === "finished" ? badge("finished") : "", answers),
    audit ? `${percent(audit.accuracy)} (${percent(audit.low)}–${percent(audit.high)}, n = ${audit.n})` : "",
    ...night.statistics,
  ];
  return tableRow("td", [...cells, ...Array(n_columns - cells.length).fill("")]);
}

async function openFolder() {
  const found = await get("nights");
  const isEmpty = !found.nights.length;
  const hasStatistics = found.nights.some((night) => night.statistics.length);
  const headings = ["Night", "Start", "Verdict", "Progress", "Accuracy check", ...(hasStatistics ? found.headings : [])];
  document.title = "Nights";
  $("folder-name").textContent = found.folder;
  $("scorer").textContent = `Scorer: ${found.scorer}`;
  $("lab").replaceChildren(...labWords(found));
  $("damaged").replaceChildren(...found.damaged.map((reason) => make("p", {}, `! ${reason}`)));
  $("nights").tHead.replaceChildren(tableRow("th", headings));
  $("nights").tBodies[0].replaceChildren(...found.nights.map((night) => nightRow(night, headings.length)));
  $("empty-command").textContent = `braindecode-tta predict starter RECORDINGS --out ${quoted(found.folder)}`;
  for (const id of ["nights", "lab", "report"]) $(id).hidden = isEmpty;
  $("empty").hidden = !isEmpty;
  $("night").hidden = true;
  $("folder").hidden = false;
}

$("report").addEventListener("click", async ({ target }) => {
  const label = target.textContent;
  Object.assign(target, { disabled: true, textContent: "Drawing the nights…" });
  await download("report").finally(() => Object.assign(target, { disabled: false, textContent: label }));
});
