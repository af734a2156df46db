// The day's totals, the backlog and the shift.

import { call } from "./client.js";
import { button, element, figure, make, onClick, table, yuan } from "./dom.js";
import { badge } from "./journal.js";
import { takeApproval } from "./staff.js";
import { word } from "./words.js";

/** @typedef {{kind: string, status: string, count: number, amount_fen: number}} Total */

const TAKINGS = ["purchase", "compound_purchase", "fuel"];
const REFUNDS = ["refund", "cash_refund"];

/** @param {Total[]} totals */
function tableOf(totals) {
  if (!totals.length) return make("p", { class: "soft" }, word("nothing"));
  const rows = totals.map(({ kind, status, count, amount_fen }) => [word(`kind_${kind}`), badge(status), `${count}`, yuan(amount_fen)]);
  return table(["kind", "status", "count", "amount"].map((name) => word(name)), rows, [false, false, true, true]);
}

export async function showToday() {
  /** @type {[{merchant: string, totals: Total[], backlog: number, unsettled: number, issuer_away: boolean}, {shift: number, totals: Total[]}]} */
  const [today, shift] = await Promise.all([call("/v1/today"), call("/v1/shift")]);
  const approved = (/** @type {string[]} */ kinds) =>
    today.totals.filter(({ kind, status }) => status === "approved" && kinds.includes(kind)).reduce((sum, total) => sum + total.amount_fen, 0);
  element("merchant").textContent = today.merchant;
  element("figures").replaceChildren(
    figure("takings", word("takings"), yuan(approved(TAKINGS))),
    figure("refunds", word("refunds"), yuan(approved(REFUNDS))),
    figure("unsettled", word("unsettled"), `${today.unsettled}`, today.unsettled > 0),
    figure("backlog", word("backlog"), `${today.backlog}`),
    figure("issuer", word("issuer"), word(today.issuer_away ? "away" : "online"), today.issuer_away),
  );
  element("day-totals").replaceChildren(tableOf(today.totals));
  element("shift-title").textContent = `${word("shift")} ${shift.shift}`;
  element("shift-totals").replaceChildren(tableOf(shift.totals));
}

export function startToday() {
  onClick(button("settle"), () => call("/v1/settle", {}).then(showToday));
  onClick(button("close-shift"), () => confirm(word("close_shift_question")) && call("/v1/shift/close", {}, takeApproval()).then(showToday));
}
