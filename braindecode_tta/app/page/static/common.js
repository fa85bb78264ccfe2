// Talking to the server, and showing at once when that fails. All names are set as text.

const TOKEN = new URLSearchParams(location.search).get("token") ?? "";
// In milliseconds: the silence after which the server counts as gone, and a step as slow or lost.
const GONE = 3000;
const SLOW = 2500;
const GIVEN_UP = 20000;

/** @type {(id: string) => any} */
const $ = (id) => document.getElementById(id);
/** @type {(share: number) => string} */
const percent = (share) => `${Math.round(100 * share)}%`;
/** @type {(n: number, noun: string) => string} */
const counted = (n, noun) => `${n} ${noun}${n === 1 ? "" : "s"}`;

/** The server's refusal has its status. An error with none means that no answer came. */
class ServerError extends Error {
  /**
   * @param {string} message
   * @param {number} [status]
   */
  constructor(message, status) {
    super(message);
    this.status = status;
  }
}

/** @type {(tag: string, properties: object, ...children: (Node | string)[]) => any} */
const make = (tag, properties, ...children) => {
  const element = Object.assign(document.createElement(tag), properties);
  element.append(...children);
  return element;
};

/** @type {(tag: string, cells: (Node | string)[]) => HTMLElement} */
const tableRow = (tag, cells) => make("tr", {}, ...cells.map((cell) => make(tag, {}, cell)));

/** @type {(word: string, title?: string) => HTMLElement} */
const badge = (word, title = "") => {
  const sign = { sound: "✓ ", finished: "✓ ", doubtful: "! ", harmed: "! " }[word] ?? "";
  return make("span", { className: `badge ${word}`, title }, sign + word);
};

/** @param {string | null | undefined} message */
function alertWith(message) {
  $("alert").textContent = message ?? "";
  $("alert").hidden = !message;
}

function closeDialogs() {
  for (const dialog of document.querySelectorAll("dialog"))
    if (dialog.id !== "lost") dialog.close();
}

// Set when the server did not answer. The page then acts on nothing until it has been redrawn.
let wasCut = false;
let nSlow = 0;

/** @type {(content: ArrayBuffer) => any} */
const parsed = (content) => JSON.parse(new TextDecoder().decode(content));

/** @returns {never} */
function cut() {
  wasCut = true;
  if (!$("lost").open) $("lost").showModal();
  throw new ServerError("The server does not answer.");
}

/**
 * @typedef {{query?: string[][], body?: object, patience?: number}} Asking
 * @param {string} path
 * @param {Asking} request
 * @returns {Promise<{content: ArrayBuffer, headers: Headers}>}
 */
async function ask(path, { query = [], body, patience = GIVEN_UP } = {}) {
  const address = `${path}?${new URLSearchParams([["token", TOKEN], ...query])}`;
  const headers = { "Content-Type": "application/json" };
  const posting = body && { method: "POST", headers, body: JSON.stringify(body) };
  let isSlow = false;
  const timer = setTimeout(() => {
    isSlow = patience === GIVEN_UP;
    nSlow += Number(isSlow);
    $("slow").hidden = !nSlow;
  }, SLOW);
  let response;
  let content;
  try {
    response = await fetch(address, { signal: AbortSignal.timeout(patience), ...posting });
    content = await response.arrayBuffer();
  } catch {
    cut();
  } finally {
    clearTimeout(timer);
    nSlow -= Number(isSlow);
    $("slow").hidden = !nSlow;
  }
  if (response.ok) return { content, headers: response.headers };
  // A server that was started again has another token. A tunnel answers with a page of its own.
  if (response.status === 403 || response.headers.get("Content-Type") !== "application/json") cut();
  throw new ServerError(parsed(content).error, response.status);
}

/** @type {(path: string, request?: Asking) => Promise<any>} */
const get = async (path, request) => parsed((await ask(path, request)).content);

/** @param {string} path */
async function download(path) {
  // The report of many nights takes minutes to draw. A server that hangs is seen by the watch.
  const { content, headers } = await ask(path, { patience: 3600000 });
  const header = headers.get("Content-Disposition") ?? "";
  const encoded = header.match(/filename\*=UTF-8''(.+)$/)?.[1];
  const name = encoded ? decodeURIComponent(encoded) : header.match(/filename="?(.+?)"?$/)?.[1];
  make("a", { href: URL.createObjectURL(new Blob([content])), download: name }).click();
}

/** @type {string | null} */
let lastTrouble = null;

async function watch() {
  try {
    const { trouble } = await get("alive", { patience: GONE });
    if (trouble && trouble !== lastTrouble) alertWith(trouble);
    lastTrouble = trouble;
    if (wasCut) {
      await redraw();
      wasCut = false;
      $("lost").close();
    }
  } catch (error) {
    // With no answer, the dialog says so already.
    if (!(error instanceof ServerError) || error.status) {
      wasCut = false;
      $("lost").close();
      alertWith(/** @type {Error} */ (error).message);
    }
  }
  setTimeout(watch, 1000);
}

setTimeout(watch, 1000);
addEventListener("unhandledrejection", ({ reason }) => $("lost").open || alertWith(reason.message));
$("lost").addEventListener("cancel", (/** @type {Event} */ event) => event.preventDefault());
$("alert").addEventListener("click", () => alertWith(null));
