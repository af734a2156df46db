// The day's totals, the backlog and the shift.

import { call } from "./api.js";
import { button, element, make, onClick, yuan } from "./dom.js";
import { badge } from "./journal.js";
import { word } from "./words.js";

/** @typedef {{kind: string, status: string, count: number, amount_fen: number}} Total */

const TAKINGS = ["purchase", "compound_purchase", "fuel"];
const NUMBER = { class: "number" };

/** @param {Total[]} totals */
function table(totals) {
  if (!totals.length) return make("p", { class: "soft" }, word("nothing"));
  const header = make("tr", {}, ...["kind", "status", "count", "amount"].map((name, at) => make("th", at < 2 ? {} : NUMBER, word(name))));
  const rows = totals.map(({ kind, status, count, amount_fen }) =>
    make("tr", {}, make("td", {}, word(`kind_${kind}`)), make("td", {}, badge(status)), make("td", NUMBER, `${count}`), make("td", NUMBER, yuan(amount_fen))),
  );
  return make("table", {}, header, ...rows);
}

/**
 * @param {string} name
 * @param {string} value
 * @param {boolean} [needsAttention]
 */
const figure = (name, value, needsAttention) =>
  make("div", { class: "panel", id: `figure-${name}`, ...(needsAttention && { "data-tone": "doubt" }) }, make("h3", {}, word(name)), make("strong", {}, value));

export async function showToday() {
  /** @type {[{merchant: string, totals: Total[], backlog: number, unsettled: number, issuer_away: boolean}, {shift: number, totals: Total[]}]} */
  const [today, shift] = await Promise.all([call("/v1/today"), call("/v1/shift")]);
  const taken = today.totals.filter(({ kind, status }) => status === "approved" && TAKINGS.includes(kind));
  element("merchant").textContent = today.merchant;
  element("figures").replaceChildren(
    figure("takings", yuan(taken.reduce((sum, total) => sum + total.amount_fen, 0))),
    figure("unsettled", `${today.unsettled}`, today.unsettled > 0),
    figure("backlog", `${today.backlog}`),
    figure("issuer", word(today.issuer_away ? "away" : "online"), today.issuer_away),
  );
  element("day-totals").replaceChildren(table(today.totals));
  element("shift-title").textContent = `${word("shift")} ${shift.shift}`;
  element("shift-totals").replaceChildren(table(shift.totals));
}

export function startToday() {
  onClick(button("settle"), () => call("/v1/settle", {}).then(showToday));
  onClick(button("close-shift"), () => confirm(word("close_shift_question")) && call("/v1/shift/close", {}).then(showToday));
}
