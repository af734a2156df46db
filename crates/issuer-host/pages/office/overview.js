// A day, a week or a month: by day, merchant and terminal. And how the terminals stand.

import { request } from "../client.js";
import { button, element, figure, input, make, onClick, onSubmit, select, yuan } from "../dom.js";
import { word } from "../words.js";
import { instruct, paged, sheet } from "./books.js";

/** @typedef {import("./books.js").Row} Row */

/** For each purpose that concerns a merchant: the column that it counts in, and with which sign. */
const SHARES = {
  purchase: ["sales_fen", 1], fuel: ["sales_fen", 1], refund: ["refunds_fen", 1], cash_refund: ["refunds_fen", 1],
  refund_due: ["refunds_fen", 1], refund_made: ["refunds_fen", -1], refund_waived: ["refunds_fen", -1],
  load: ["loads_fen", 1], collection: ["collected_fen", 1],
};
const TALLEST_BAR_PIXELS = 170;
const STATES = ["silent", "behind", "up_to_date"];
let showings = 0;

/**
 * @param {string} day
 * @param {number} days
 */
const later = (day, days) => new Date(Date.parse(day) + days * 86_400_000).toISOString().slice(0, 10);

/** @returns {{from: string, to: string}} */
function chosenSpan() {
  const day = input("day").value;
  const first = `${day.slice(0, 8)}01`;
  if (select("span").value === "month") return { from: first, to: later(`${later(first, 31).slice(0, 8)}01`, -1) };
  return { from: select("span").value === "week" ? later(day, -6) : day, to: day };
}

const blank = () => ({ count: 0, sales_fen: 0, refunds_fen: 0, net_fen: 0, loads_fen: 0, collected_fen: 0 });

/**
 * One row for each day, merchant or terminal.
 * @param {{from: string, to: string}} span
 * @param {string} by
 */
async function totals(span, by) {
  /** @type {Map<string, Row>} */
  const groups = new Map();
  for (const sum of await instruct({ do: "sums", ...span, by })) {
    const row = groups.get(sum[by]) ?? { [by]: sum[by], ...blank() };
    const [column, sign] = /** @type {[string, number]} */ (SHARES[/** @type {keyof SHARES} */ (sum.purpose)] ?? []);
    if (column) row[column] += sign * sum.amount_fen;
    if (column === "sales_fen") row.count += sum.count;
    row.net_fen = row.sales_fen - row.refunds_fen;
    groups.set(sum[by], row);
  }
  return [...groups.values()];
}

/**
 * @param {{from: string, to: string}} span
 * @param {Row[]} days
 */
function chart({ from, to }, days) {
  const most = Math.max(1, ...days.map((day) => day.net_fen));
  const bars = [];
  for (let day = from; day <= to; day = later(day, 1)) {
    const fen = days.find((row) => row.day === day)?.net_fen ?? 0;
    const bar = make("span", { class: "bar" });
    bar.style.height = `${Math.max(1, (fen / most) * TALLEST_BAR_PIXELS)}px`;
    const isWeek = to <= later(from, 6);
    const amount = fen ? (isWeek ? yuan(fen) : `${Math.round(fen / 100)}`) : "";
    const attributes = { title: `${day} ${yuan(fen)}`, "aria-label": `${day} ${yuan(fen)}`, "aria-current": String(day === input("day").value) };
    const open = () => {
      [input("day").value, select("span").value] = [day, "day"];
      showOverview();
    };
    bars.push(onClick(make("button", attributes, amount, bar, day.slice(isWeek ? 5 : 8)), open));
  }
  return bars;
}

/**
 * The largest first, each with a bar for its share.
 * @param {Row[]} rows
 * @param {string} by
 */
function ranking(rows, by) {
  const most = Math.max(1, ...rows.map((row) => row.net_fen));
  const withShare = (/** @type {Row} */ row) => {
    const share = make("div", { class: "share" });
    share.style.width = `${Math.max(0, (row.net_fen / most) * 100)}%`;
    return { ...row, [by]: make("div", {}, row[by], share) };
  };
  return sheet([by, "count", "sales_fen", "refunds_fen", "net_fen"], rows.sort((one, other) => other.net_fen - one.net_fen).map(withShare));
}

export async function showOverview() {
  const showing = ++showings;
  const [calendar] = await instruct({ do: "calendar" });
  input("day").value ||= calendar.today;
  const span = chosenSpan();
  // A single day is shown among the six before it.
  const charted = span.from === span.to ? { from: later(span.to, -6), to: span.to } : span;
  const [days, merchants, terminals, fleet, ledger] = await Promise.all([
    totals(charted, "day"),
    totals(span, "merchant"),
    totals(span, "terminal"),
    instruct({ do: "fleet" }),
    paged({ do: "ledger" }, (rows) => sheet(["ledger_account", "debit_fen", "credit_fen", "balance_fen"], rows.map((row) => ({ ...row, ledger_account: accountName(row.account) })))),
  ]);
  // A slow answer must not replace a newer one.
  if (showing !== showings) return;

  const sum = (/** @type {string} */ column) => yuan(merchants.reduce((total, row) => total + row[column], 0));
  const lagging = fleet.filter((terminal) => terminal.state !== "up_to_date").length;
  element("figures").replaceChildren(
    ...["sales", "refunds", "net", "loads", "collected"].map((name) => figure(name, word(`column_${name}_fen`), sum(`${name}_fen`))),
    figure("lagging", word("lagging"), `${lagging} / ${fleet.length}`, lagging > 0),
  );
  element("closed").textContent = calendar.closed_through ? `${word("closed_through")} ${calendar.closed_through}` : word("none_closed");
  button("close-day").disabled = input("day").value <= (calendar.closed_through ?? "") || input("day").value > calendar.today;
  element("chart").replaceChildren(...chart(charted, days));
  element("merchants").replaceChildren(ranking(merchants, "merchant"));
  element("terminals").replaceChildren(ranking(terminals, "terminal"));
  fleet.sort((one, other) => STATES.indexOf(one.state) - STATES.indexOf(other.state));
  element("fleet").replaceChildren(sheet(["terminal", "merchant", "state", "heard", "backlog"], fleet));
  element("ledger").replaceChildren(ledger);
}

/** @param {string} account Such as `float`, or `merchant:NAME`. */
function accountName(account) {
  const [kind, ...name] = account.split(":");
  return `${word(`ledger_${kind}`, kind)} ${name.join(":")}`;
}

/** @param {"csv" | "xlsx"} format */
async function download(format) {
  const { from, to } = chosenSpan();
  const url = URL.createObjectURL(await (await request(`/v1/statement?from=${from}&to=${to}&format=${format}`)).blob());
  make("a", { href: url, download: `statement-${from}-${to}.${format}` }).click();
  URL.revokeObjectURL(url);
}

async function closeDay() {
  const day = input("day").value;
  if (!confirm(`${day}\n${word("close_day_question")}`)) return;
  await instruct({ do: "close_day", day });
  await showOverview();
}

export function startOverview() {
  onSubmit("period", showOverview);
  element("period").addEventListener("change", showOverview);
  onClick(button("download"), () => download("csv"));
  onClick(button("download-workbook"), () => download("xlsx"));
  onClick(button("close-day"), closeDay);
}
