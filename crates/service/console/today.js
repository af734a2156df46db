// The day's totals, the backlog and the shift.

import { call } from "./client.js";
import { button, element, figure, litres, make, onClick, table, yuan } from "./dom.js";
import { badge } from "./journal.js";
import { takeApproval } from "./staff.js";
import { word } from "./words.js";

/** @typedef {{kind: string, status: string, count: number, amount_fen: number}} Total */
/** @typedef {{pump: string, millilitres: number, amount_fen: ?number}} Fuel */
/** @typedef {{shift: number, totals: Total[], totalisers?: (Fuel & {nozzle: number})[], unpaid_fuel?: (Fuel & {time: string, cause: string})[]}} Shift */

const TAKINGS = ["purchase", "compound_purchase", "fuel"];
const REFUNDS = ["refund", "cash_refund"];

/** @param {Total[]} totals */
function tableOf(totals) {
  if (!totals.length) return make("p", { class: "soft" }, word("nothing"));
  const rows = totals.map(({ kind, status, count, amount_fen }) => [word(`kind_${kind}`), badge(status), `${count}`, yuan(amount_fen)]);
  return table(["kind", "status", "count", "amount"].map((name) => word(name)), rows, [false, false, true, true]);
}

/**
 * @param {Shift} shift
 * @returns {HTMLElement[]}
 */
function fuelOf({ totalisers = [], unpaid_fuel = [] }) {
  const worth = (/** @type {?number} */ fen) => (fen === null ? "?" : yuan(fen));
  const unpaid = unpaid_fuel.map((fuel) => [fuel.pump, fuel.time.slice(11, 16), word(`cause_${fuel.cause}`), litres(fuel.millilitres), worth(fuel.amount_fen)]);
  const readings = totalisers.map((reading) => [reading.pump, `${reading.nozzle}`, litres(reading.millilitres)]);
  const titled = (/** @type {string} */ title, /** @type {string[]} */ headings, /** @type {string[][]} */ rows) =>
    rows.length ? [make("h3", {}, word(title)), table(headings.map((name) => word(name)), rows, headings.map((name) => ["litres", "amount"].includes(name)))] : [];
  return [
    ...titled("unpaid_fuel", ["pump", "fuel_time", "fuel_cause", "litres", "amount"], unpaid),
    ...titled("totalisers", ["pump", "nozzle", "litres"], readings),
  ];
}

export async function showToday() {
  /** @type {[{merchant: string, totals: Total[], backlog: number, unsettled: number, issuer_away: boolean}, Shift]} */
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
  element("shift-fuel").replaceChildren(...fuelOf(shift));
}

export function startToday() {
  onClick(button("settle"), () => call("/v1/settle", {}).then(showToday));
  onClick(button("close-shift"), () => confirm(word("close_shift_question")) && call("/v1/shift/close", {}, takeApproval()).then(showToday));
}
