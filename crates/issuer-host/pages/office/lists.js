// Importing a list from a spreadsheet, after a preview of what it will change.

import { call } from "../client.js";
import { button, element, input, make, onClick, onSubmit, select, yuan } from "../dom.js";
import { explain, word } from "../words.js";
import { nothing, rowsOf, sheet } from "./books.js";

const ROWS_AT_ONCE = 200;

/**
 * The very bytes that were previewed, even if the file is saved again meanwhile.
 * @type {?{kind: string, bytes: Blob}}
 */
let previewed = null;

/**
 * @param {string} tone
 * @param {string} text
 */
function report(tone, text) {
  element("list-outcome").dataset.tone = tone;
  element("list-outcome").textContent = text;
}

/**
 * @param {string[]} columns
 * @param {import("./books.js").Row[]} rows
 * @param {number} count How many to show.
 */
function drawPreview(columns, rows, count) {
  const wrapped = rows.slice(0, count).map((row) => ({ ...row, problem: row.problem && make("span", { class: "outcome", "data-tone": "bad" }, row.problem) }));
  const more = count < rows.length ? [onClick(make("button", {}, word("more")), () => drawPreview(columns, rows, count + ROWS_AT_ONCE))] : [];
  element("preview").replaceChildren(sheet(columns, wrapped), ...more);
}

function forget() {
  previewed = null;
  button("import").disabled = true;
  element("preview").replaceChildren(nothing());
}

async function preview() {
  forget();
  report("rest", "");
  showLists();
  const [file, kind] = [input("list-file").files?.[0], select("list-kind").value];
  if (!file) return;
  const bytes = new Blob([await file.arrayBuffer()]);
  const answer = await call(`/v1/lists/${kind}?preview=true`, bytes);
  if (file !== input("list-file").files?.[0] || kind !== select("list-kind").value) return;
  const rows = rowsOf(answer);
  const [added, known, bad] = ["new", "already", "bad"].map((effect) => rows.filter((row) => row.effect === effect));
  const total = kind === "credits" ? ` (${yuan(added.reduce((sum, row) => sum + row.amount_fen, 0))})` : "";
  const counts = `${word("state_new")}: ${added.length}${total}\n${word("state_already")}: ${known.length}\n${word("state_bad")}: ${bad.length}`;
  report(bad.length ? "bad" : "rest", bad.length ? `${counts}\n${word("correct_list")}` : counts);
  drawPreview(answer.columns.filter((/** @type {string} */ column) => column !== "account"|| rows.some((row) => row.account && row.account !== "purse")), rows, ROWS_AT_ONCE);
  previewed = { kind, bytes };
  button("import").disabled = bad.length > 0 || added.length === 0;
}

async function take() {
  if (!previewed) return;
  const { kind, bytes } = previewed;
  forget();
  input("list-file").value = "";
  const [{ changed }] = rowsOf(await call(`/v1/lists/${kind}`, bytes));
  report("good", `${word("imported")}: ${changed}`);
}

export function showLists() {
  element("list-hint").textContent = word(`hint_${select("list-kind").value}`);
}

export function startLists() {
  const refuse = (/** @type {Error} */ error) => report("bad", explain(error));
  element("list").addEventListener("change", () => preview().catch(refuse));
  // So that a corrected file of the same name counts as a change.
  onClick(input("list-file"), () => (input("list-file").value = ""));
  onSubmit("list", () => take().catch(refuse));
}
