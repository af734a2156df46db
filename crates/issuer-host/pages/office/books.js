// Asking the books, and showing what they answer.

import { call } from "../client.js";
import { button, dialog, element, make, onClick, table, yuan } from "../dom.js";
import { explain, word } from "../words.js";

/** @typedef {Record<string, any>} Row */
/** @typedef {{columns: string[], rows: any[][], next?: string}} Table */

const PAGE = 100;
/** @type {Record<string, string>} */
const TONES = {
  active: "good", booked: "good", collected: "good", up_to_date: "good", new: "good",
  waiting: "doubt", authorised: "doubt", behind: "doubt", parked: "bad", unreadable: "bad", denied: "bad", silent: "bad", bad: "bad",
};
/** The columns whose values are words, and what their keys begin with. */
const WORDED = { kind: "kind", account: "account", source: "source", terminal_says: "status", proof: "proof", reason: "because" };

/** @param {Table} answer */
export const rowsOf = ({ columns, rows }) => rows.map((cells) => /** @type {Row} */ (Object.fromEntries(columns.map((name, at) => [name, cells[at]]))));

/**
 * All of its answer.
 * @param {object} instruction
 */
export const instruct = async (instruction) => rowsOf(await call("/v1/instructions", instruction));

/**
 * Shows a list a page at a time, with a button for more.
 * @param {object} instruction
 * @param {(rows: Row[]) => HTMLElement} draw
 */
export async function paged(instruction, draw) {
  const holder = make("div", {});
  /** @type {Row[]} */
  const rows = [];
  const fetchMore = async (/** @type {string} */ after) => {
    /** @type {Table} */
    const page = await call(`/v1/instructions?limit=${PAGE}${after}`, instruction);
    rows.push(...rowsOf(page));
    const more = page.next ? [onClick(make("button", {}, word("more")), () => fetchMore(`&after=${page.next}`))] : [];
    holder.replaceChildren(rows.length ? draw(rows) : nothing(), ...more);
  };
  await fetchMore("");
  return holder;
}

export const nothing = () => make("p", { class: "soft" }, word("nothing"));

/** @param {string} state */
export const badge = (state) => make("span", { class: "badge", "data-tone": TONES[state] ?? "rest" }, word(`state_${state}`, state));

/**
 * @param {string} column
 * @param {any} value
 * @returns {Node | string}
 */
export function shown(column, value) {
  if (value === null || value === undefined) return "";
  if (value instanceof Node) return value;
  if (column.endsWith("_fen")) return yuan(value);
  if (column === "state" || column === "effect") return badge(value);
  if (column === "time" || column === "heard") return value.slice(0, 16).replace("T", " ");
  const prefix = WORDED[/** @type {keyof WORDED} */ (column)];
  return prefix ? word(`${prefix}_${value}`, value) : `${value}`;
}

/**
 * @param {string[]} columns
 * @param {Row[]} rows
 */
export function sheet(columns, rows) {
  if (!rows.length) return nothing();
  const isNumber = columns.map((column) => /_fen$|^(count|counter|backlog|line)$/.test(column));
  const headings = columns.map((column) => word(`column_${column}`, ""));
  return table(headings, rows.map((row) => columns.map((column) => shown(column, row[column]))), isNumber);
}

/**
 * Asks for some fields, and stays open with the reason for as long as `act` is refused.
 * @param {string} title
 * @param {string[]} fields Their words. One that ends in `?` may be left empty.
 * @param {(values: string[]) => Promise<unknown>} act
 */
export function ask(title, fields, act) {
  const inputs = fields.map((field) => /** @type {HTMLInputElement} */ (make("input", { name: field.replace("?", ""), autocomplete: "off", ...(!field.endsWith("?") && { required: "" }) })));
  element("ask-title").textContent = title;
  element("ask-outcome").textContent = "";
  element("ask-fields").replaceChildren(...inputs.map((input) => make("label", {}, make("span", {}, word(`field_${input.name}`)), input)));
  element("ask-form").onsubmit = async (event) => {
    event.preventDefault();
    button("ask-confirm").disabled = true;
    const refuse = (/** @type {Error} */ error) => (element("ask-outcome").textContent = explain(error));
    await act(inputs.map((input) => input.value.trim())).then(() => dialog("ask").close(), refuse);
    button("ask-confirm").disabled = false;
  };
  button("ask-cancel").onclick = () => dialog("ask").close();
  dialog("ask").showModal();
}

/**
 * @param {string} typed Yuan, with at most two decimals.
 * @returns {number}
 */
export function fenOf(typed) {
  const [, whole, decimals = ""] = typed.normalize("NFKC").match(/^¥?(\d{1,8})(?:\.(\d{1,2}))?元?$/) ?? [];
  if (whole === undefined) throw new Error(word("bad_amount"));
  return Number(whole) * 100 + Number(decimals.padEnd(2, "0"));
}
