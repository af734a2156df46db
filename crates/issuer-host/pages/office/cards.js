// Finding a card, its account and its history, and what an operator can do with it.

import { element, input, make, onClick, onSubmit, yuan } from "../dom.js";
import { word } from "../words.js";
import { ask, badge, fenOf, instruct, paged, sheet } from "./books.js";

/** @typedef {import("./books.js").Row} Row */

const SALES = ["purchase", "compound_purchase", "fuel", "unlock"];
let searched = "";
let chosen = "";

/**
 * @param {string} name
 * @param {string[]} fields
 * @param {(values: string[]) => object} instruction
 */
function action(name, fields, instruction) {
  const act = async (/** @type {string[]} */ values) => {
    await instruct(instruction(values));
    await showCards();
  };
  return onClick(make("button", { "data-action": name }, word(`do_${name}`)), () => ask(word(`do_${name}`), fields, act));
}

/** @param {Row} account */
function actions({ card, state }) {
  const isActive = state === "active";
  return make(
    "div",
    { class: "row wraps" },
    isActive && action("credit", ["amount", "reference"], ([amount, reference]) => ({ do: "credit", credits: [{ card, amount_fen: fenOf(amount), reference }] })),
    action("name", ["name?", "number?"], ([name, number]) => ({ do: "name_holders", holders: [{ card, name: name || null, number: number || null }] })),
    isActive && action("deny", ["reason"], ([reason]) => ({ do: "deny", cards: [card], reason })),
    state === "denied" && action("allow", [], () => ({ do: "allow", cards: [card] })),
    ["denied", "closed"].includes(state) &&
      action("replace", ["new_card", "override?"], ([successor, reason]) => ({ do: "replace", old: card, new: successor, override_reason: reason || null })),
  );
}

/** @param {Row} account */
function facts(account) {
  const rare = ["unconfirmed_fen", "clock_margin_fen"].filter((column) => account[column]);
  const columns = ["balance_fen", "deposit_fen", "fuel_fen", "waiting_fen", "in_doubt_fen", ...rare];
  const known = columns.filter((column) => column === "balance_fen" || account[column] !== null);
  const fact = (/** @type {string} */ column) =>
    make("div", { "data-fact": column }, make("dt", {}, word(`fact_${column}`)), make("dd", {}, account[column] === null ? word("not_seen") : yuan(account[column])));
  return make("dl", { class: "facts" }, ...known.map(fact));
}

/** @param {Row} account */
function notices({ basis, flag, frozen_for, replaced_by, override }) {
  const notice = (/** @type {string} */ tone, /** @type {string} */ text) => make("p", { class: "outcome", "data-tone": tone }, text);
  return [
    basis && notice("rest", word(`basis_${basis}`)),
    flag && notice("bad", word(`flag_${flag}`)),
    frozen_for && notice("doubt", `${word("frozen_for")} ${frozen_for}`),
    replaced_by && notice("rest", `${word("replaced_by")} ${replaced_by}`),
    override && notice("doubt", `${word("overridden")} ${override}`),
  ].filter(Boolean);
}

/** @param {string} card */
async function accountView(card) {
  const withdrawal = (/** @type {Row} */ { state, source, reference }) =>
    state === "waiting" && source === "granted" ? action("withdraw", [], () => ({ do: "withdraw_credit", card, reference })) : null;
  const refund = (/** @type {Row} */ { state, kind, id }) =>
    state === "booked" && SALES.includes(kind)
      ? action("refund", ["refund_amount?", "reference"], ([amount, reference]) => ({ do: "refund", sale: id, amount_fen: amount ? fenOf(amount) : null, reference }))
      : null;
  const [[account], credits, history] = await Promise.all([
    instruct({ do: "card", card }),
    paged({ do: "credits", card }, (rows) => sheet(["time", "reference", "source", "amount_fen", "state", "expires", "action"], rows.map((row) => ({ ...row, reference: make("span", { class: "outcome" }, row.reference), action: withdrawal(row) })))),
    paged({ do: "evidence", card }, (rows) => sheet(["time", "terminal", "kind", "amount_fen", "state", "by", "action"], rows.map((row) => ({ ...row, action: refund(row) })))),
  ]);
  return [
    make("h2", {}, `${[account.name, account.number].filter(Boolean).join(" · ") || word("no_holder")} `, badge(account.state)),
    make("p", { class: "soft" }, card),
    facts(account),
    ...notices(account),
    actions(account),
    make("h3", {}, word("credits")),
    credits,
    make("h3", {}, word("history")),
    history,
  ];
}

/** @param {Row} found */
function entry({ card, name, number, state }) {
  const holder = make("span", {}, [name, number].filter(Boolean).join(" · ") || word("no_holder"), make("small", {}, card));
  return onClick(make("button", { class: "entry", "aria-current": String(card === chosen) }, holder, badge(state)), () => {
    chosen = card;
    return showCards();
  });
}

export async function showCards() {
  const list = (/** @type {Row[]} */ rows) => {
    if (rows.length === 1) chosen = rows[0].card;
    return make("div", {}, ...rows.map(entry));
  };
  if (searched) element("found").replaceChildren(await paged({ do: "find_cards", text: searched }, list));
  const card = chosen;
  const view = card ? await accountView(card) : [make("p", { class: "soft" }, word("choose_card"))];
  // Actions must never stand under another card's name.
  if (card === chosen) element("account").replaceChildren(...view);
}

export function startCards() {
  onSubmit("find", () => {
    [searched, chosen] = [input("find-text").value.trim(), ""];
    return showCards();
  });
}
