// The journal: its search, and one transaction's diagnosis.

import { lanePath, station } from "./api.js";
import { call, news, request } from "./client.js";
import { element, input, make, offer, onClick, onSubmit, select, yuan } from "./dom.js";
import { worded } from "./evidence.js";
import { advice, send, tone } from "./signal.js";
import { takeApproval } from "./staff.js";
import { askForRefund } from "./till.js";
import { word } from "./words.js";

/** @typedef {import("./api.js").Transaction} Transaction */
/**
 * @typedef {object} Diagnosis
 * @property {Transaction} transaction
 * @property {{time: string, apdus: string[], stored: string, status: string}[]} timeline
 * @property {?import("./evidence.js").Finding} tear_finding
 * @property {import("./evidence.js").Finding[]} evidence
 * @property {?string} rule
 * @property {string} why
 * @property {string} next
 */

const STATUSES = ["approved", "declined", "voided", "suspect", "in_doubt", "open", "owed"];

const SALES = ["purchase", "compound_purchase", "fuel", "unlock"];

let chosen = "";
let searches = 0;
/** How many pages the list has been opened to. */
let pagesShown = 1;

/** @param {string} status */
export const badge = (status) => make("span", { class: "badge", "data-tone": tone(status) }, word(`status_${status}`));

/** @param {Transaction} transaction */
const kindOf = ({ kind, cash }) => word(`kind_${cash ? "cash_refund" : kind}`);

/** @param {Transaction} transaction */
function entry(transaction) {
  const { id, status, amount_fen, time, order, card, by } = transaction;
  const particulars = [time.slice(5, 19).replace("T", " "), order, card && `…${card.slice(-4)}`, by].filter(Boolean).join(" · ");
  const what = make("span", {}, kindOf(transaction), make("small", {}, particulars));
  const row = make("button", { class: "entry", "aria-current": String(id === chosen) }, what, yuan(amount_fen), badge(status));
  return onClick(row, async () => {
    chosen = id;
    await showJournal();
    element("diagnosis").focus({ preventScroll: true });
    element("diagnosis").firstElementChild?.scrollIntoView({ block: "nearest" });
  });
}

/**
 * @param {string} heading
 * @param {...(Node | string)} content
 */
const part = (heading, ...content) => make("div", {}, make("h3", {}, word(heading)), ...content);

/** @param {Transaction} transaction */
function actions({ id, kind, status }) {
  const outcome = make("span", { class: "soft", role: "status" });
  const reprint = () => call(`/v1/transactions/${id}/reprint`, { lane: station.chosen }).catch((error) => outcome.replaceChildren(error.message));
  const openTill = () => document.querySelector("nav button")?.dispatchEvent(new Event("click"));
  const recover = () => {
    openTill();
    send(lanePath("recover"), {});
  };
  const refund = () => {
    openTill();
    askForRefund(id);
  };
  const decide = (/** @type {boolean} */ paid) => {
    const reason = prompt(word("why"));
    if (reason) call(`/v1/transactions/${id}/resolve`, { paid, by: "owner", reason }, takeApproval()).catch((error) => outcome.replaceChildren(error.message));
  };
  const action = (/** @type {string} */ name, /** @type {string} */ role, /** @type {() => unknown} */ run) =>
    onClick(make("button", { "data-needs": role, "data-action": name, class: name === "recover" ? "primary" : "" }, word(name)), run);
  const isUndecided = tone(status) === "doubt" || status === "suspect";
  return make(
    "div",
    { class: "row wraps" },
    tone(status) === "doubt" && action("recover", "cashier", recover),
    status === "approved" && SALES.includes(kind) && action("refund", "supervisor", refund),
    isUndecided && action("decide_paid", "supervisor", () => decide(true)),
    isUndecided && action("decide_not_paid", "supervisor", () => decide(false)),
    action("reprint", "cashier", reprint),
    outcome,
  );
}

async function diagnosis() {
  if (!chosen) return [make("p", { class: "soft" }, word("choose_entry"))];
  /** @type {Diagnosis} */
  const { transaction, timeline, tear_finding: tear, evidence, rule, why, next } = await call(`/v1/transactions/${chosen}/diagnosis`);
  const receipt = await (await request(`/v1/transactions/${chosen}/receipt`)).text();
  const findings = evidence.map(worded).map(({ source, finding }) => make("tr", {}, make("th", {}, source), make("td", {}, finding)));
  const steps = timeline.map(({ time, apdus, stored, status }) =>
    make("details", {}, make("summary", {}, `${time.slice(11, 23)} `, badge(status), ` ${stored}`), make("pre", {}, apdus.join("\n") || "–")),
  );
  return [
    make("h2", {}, `${kindOf(transaction)} ${yuan(transaction.amount_fen)} `, badge(transaction.status)),
    make("p", { class: "soft" }, [transaction.id, transaction.order].filter(Boolean).join(" · ")),
    ...(tear ? [part("tear", worded(tear).finding)] : []),
    part("verdict", rule || transaction.status !== "declined" ? word(`rule_${rule}`, why) : advice(transaction)),
    part("next", word(`next_${transaction.refund_due ? "refund" : transaction.status}`, next)),
    ...(tear && findings.length ? [part("evidence", make("table", {}, ...findings))] : []),
    part("timeline", ...steps),
    make("details", {}, make("summary", {}, word("receipt")), make("pre", {}, receipt)),
    actions(transaction),
  ];
}

/**
 * @param {URLSearchParams} query
 * @returns {Promise<{found: Transaction[], hasOlder: boolean}>}
 */
async function fetchPages(query) {
  /** @type {Transaction[]} */
  const found = [];
  /** @type {string | undefined} */
  let path = `/v1/transactions?${query}`;
  for (let page = 0; path && page < pagesShown; page++) {
    /** @type {Response} */
    const response = await request(path);
    found.push(...(await response.json()));
    path = response.headers.get("Link")?.match(/<(.*)>/)?.[1];
  }
  return { found, hasOlder: Boolean(path) };
}

function showOlder() {
  pagesShown += 1;
  return showJournal();
}

export async function showJournal() {
  const filters = { search: input("search-text").value.trim(), status: select("search-status").value };
  const query = new URLSearchParams(Object.entries(filters).filter(([, value]) => value));
  const search = ++searches;
  const [{ found, hasOlder }, explained] = await Promise.all([fetchPages(query), diagnosis()]);
  // A slow answer must not replace a newer one.
  if (search !== searches) return;
  const rows = found.length ? found.map(entry) : [make("p", { class: "soft" }, word("nothing"))];
  const older = hasOlder ? [onClick(make("button", { id: "older" }, word("older")), showOlder)] : [];
  element("entries").replaceChildren(...rows, ...older);
  element("diagnosis").replaceChildren(...explained);
}

function searchAnew() {
  pagesShown = 1;
  return showJournal();
}

export function startJournal() {
  onSubmit("search", searchAnew);
  element("search").addEventListener("change", searchAnew);
  news.addEventListener("language", () => {
    offer(select("search-status"), [["", word("any")], ...STATUSES.map((status) => /** @type {[string, string]} */ ([status, word(`status_${status}`)]))]);
  });
}
