// Talking to the server, and showing at once when that fails. All names are set as text.
"use strict";

const TOKEN = new URLSearchParams(location.search).get("token");
const $ = (id) => document.getElementById(id);
const percent = (share) => `${Math.round(100 * share)}%`;
const counted = (n, noun) => `${n} ${noun}${n === 1 ? "" : "s"}`;

function make(tag, properties, ...children) {
  const element = Object.assign(document.createElement(tag), properties);
  element.append(...children);
  return element;
}

const tableRow = (tag, cells) => make("tr", {}, ...cells.map((cell) => make(tag, {}, cell)));

function badge(word) {
  const sign = { sound: "✓ ", finished: "✓ ", doubtful: "! ", harmed: "! " }[word] ?? "";
  return make("span", { className: `badge ${word}` }, sign + word);
}

function alertWith(message) {
  $("alert").textContent = message ?? "";
  $("alert").hidden = !message;
}

async function ask(path, { query = [], body, signal } = {}) {
  const address = `${path}?${new URLSearchParams([["token", TOKEN], ...query])}`;
  const posting = { method: "POST", headers: { "Content-Type": "application/json" }, body: JSON.stringify(body) };
  const response = await fetch(address, { signal, ...(body && posting) }).catch(() => null);
  // A server that was started again has another token, and refuses this page.
  if (!response || response.status === 403) {
    if (!$("lost").open) $("lost").showModal();
    throw new Error("The server does not answer.");
  }
  $("lost").close();
  if (response.ok) return response;
  throw Object.assign(new Error((await response.json()).error), { status: response.status });
}

const get = async (path, options) => (await ask(path, options)).json();

async function download(path) {
  const response = await ask(path);
  const header = response.headers.get("Content-Disposition");
  const [, encoded] = header.match(/filename\*=UTF-8''(.+)$/) ?? [];
  const name = encoded ? decodeURIComponent(encoded) : header.match(/filename="?(.+?)"?$/)[1];
  make("a", { href: URL.createObjectURL(await response.blob()), download: name }).click();
}

let isWatching = false;
setInterval(async () => {
  if (isWatching) return;
  isWatching = true;
  await ask("alive").catch(() => {}); // ask has shown it
  isWatching = false;
}, 1000);

addEventListener("unhandledrejection", ({ reason }) => $("lost").open || alertWith(reason.message));
$("lost").addEventListener("cancel", (event) => event.preventDefault());
$("alert").addEventListener("click", () => alertWith(null));
