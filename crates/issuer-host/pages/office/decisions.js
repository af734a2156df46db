// Doubts, parked records and refunds due, each with the evidence on its card.

import { element, make, onClick, yuan } from "../dom.js";
import { word } from "../words.js";
import { ask, badge, instruct, paged, sheet, shown } from "./books.js";

/** @typedef {import("./books.js").Row} Row */

const LISTS = ["doubts", "parked", "refunds"];
const EVIDENCE = ["time", "terminal", "kind", "counter", "balance_before_fen", "amount_fen", "state", "proof"];

/** @type {?{list: string, record: Row}} */
let chosen = null;

/**
 * @param {string} list
 * @param {Row} record
 */
function entry(list, record) {
  const particulars = [shown("time", record.time), record.terminal, shown("reason", record.reason)].filter(Boolean).join(" · ");
  const what = make("span", {}, record.kind ? shown("kind", record.kind) : word("state_unreadable"), make("small", {}, particulars));
  const row = make("button", { class: "entry", "aria-current": String(record.id === chosen?.record.id) }, what, shown("amount_fen", record.amount_fen));
  return onClick(row, () => {
    chosen = { list, record };
    return showDecisions();
  });
}

/**
 * @param {string} name
 * @param {boolean} paid
 * @param {Row} record
 */
function verdict(name, paid, { id }) {
  const decide = async (/** @type {string[]} */ [by, reason]) => {
    await instruct({ do: "decide", id, paid, by, reason });
    chosen = null;
    await showDecisions();
  };
  return onClick(make("button", { "data-action": name }, word(name)), () => ask(word(name), ["by", "reason"], decide));
}

/** @param {{list: string, record: Row}} choice */
async function caseView({ list, record }) {
  if (!record.card) return [make("h2", {}, word("state_unreadable")), make("p", { class: "soft" }, record.reason), verdict("dismiss", false, record)];
  const marked = (/** @type {Row} */ row) => ({ ...row, time: make("span", { "aria-current": String(row.id === record.id) }, shown("time", row.time)) });
  const [[account], evidence] = await Promise.all([
    instruct({ do: "card", card: record.card }),
    paged({ do: "evidence", card: record.card }, (rows) => sheet(EVIDENCE, rows.map(marked))),
  ]);
  const [yes, no] = list === "refunds" ? ["paid_out", "waive"] : ["decide_paid", "decide_not_paid"];
  return [
    make("h2", {}, shown("kind", record.kind), ` ${yuan(record.amount_fen)} `, badge(record.state)),
    make("p", { class: "soft" }, [account.name, record.card, record.id, shown("reason", record.reason)].filter(Boolean).join(" · ")),
    make("p", {}, word(`guide_${list}`)),
    make("div", { class: "row wraps" }, verdict(yes, true, record), verdict(no, false, record)),
    make("h3", {}, word("evidence")),
    evidence,
  ];
}

export async function showDecisions() {
  const section = async (/** @type {string} */ list) => [
    make("h3", {}, word(`list_${list}`)),
    await paged({ do: list }, (rows) => make("div", {}, ...rows.map((record) => entry(list, record)))),
  ];
  const choice = chosen;
  const [sections, view] = await Promise.all([Promise.all(LISTS.map(section)), choice ? caseView(choice) : [make("p", { class: "soft" }, word("choose_case"))]]);
  if (choice !== chosen) return;
  element("waiting").replaceChildren(...sections.flat());
  element("case").replaceChildren(...view);
}
