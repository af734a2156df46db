// The pumps that the service runs itself: all of them at a glance, and the chosen lane's controls.

import { lanePath, station } from "./api.js";
import { call, news } from "./client.js";
import { button, element, input, litres, make, onClick, onSubmit, select, yuan } from "./dom.js";
import { scaled } from "./pump.js";
import { clearResult, refuse, send } from "./signal.js";
import { word } from "./words.js";

/** @typedef {import("./api.js").Lane} Lane */

/** @type {Record<string, string>} */
const TONES = { out_of_order: "bad", idle: "rest", lifted: "doubt", authorised: "ask", filling: "good" };

/** @param {string} name */
function choose(name) {
  select("lane").value = name;
  select("lane").dispatchEvent(new Event("change"));
}

/**
 * A tile is kept while its figures change, so that a finger on it is never lost.
 * @param {string} name
 * @returns {Element}
 */
function tileOf(name) {
  const tiles = element("pumps");
  const kept = [...tiles.children].find((tile) => tile.getAttribute("data-lane") === name);
  const parts = () => [make("strong", {}, name), make("span", {}), make("small", {})];
  return kept ?? tiles.appendChild(onClick(make("button", { class: "tile", "data-lane": name }, ...parts()), () => choose(name)));
}

/** @param {Lane} lane */
function drawTile({ name, pump, fuel }) {
  if (!pump) return;
  const tile = tileOf(name);
  const [, state, figures] = tile.children;
  const fen = pump.amount_fen ?? fuel?.amount_fen;
  tile.setAttribute("data-tone", TONES[pump.state] ?? "doubt");
  tile.setAttribute("aria-current", String(name === station.chosen));
  state.textContent = word(`pump_${pump.state}`);
  figures.textContent = [fen === undefined ? "" : yuan(fen), pump.millilitres ? litres(pump.millilitres) : ""].join("  ");
}

function draw() {
  station.lanes.forEach(drawTile);
  element("forecourt").hidden = !element("pumps").children.length;
  const { pump, fuel, preset_fen } = station.lane ?? {};
  document.body.classList.toggle("own-pump", Boolean(pump));
  if (!pump) return;
  element("own-amount").textContent = yuan(pump.amount_fen ?? fuel?.amount_fen ?? 0);
  element("own-litres").textContent = pump.millilitres ? litres(pump.millilitres) : "–";
  element("own-preset").textContent = preset_fen ? yuan(preset_fen) : "–";
  button("stop-pump").disabled = !fuel;
  element("by-hand").hidden = !(fuel && pump.fault);
}

/** With no amount, the preset is taken back. */
function setPreset() {
  const typed = input("preset").value.trim();
  const amount_fen = typed ? scaled(typed, 2) : null;
  if (Number.isNaN(amount_fen)) return refuse(word("bad_pump_amount"));
  input("preset").value = "";
  clearResult();
  call(lanePath("preset"), { amount_fen }).catch((error) => refuse(error.message));
}

function chargeDisplay() {
  const sale = station.lane?.fuel;
  const amount_fen = scaled(input("displayed").value, 2);
  if (!sale || Number.isNaN(amount_fen)) return refuse(word("bad_pump_amount"));
  input("displayed").value = "";
  send(`/v1/fuel/${sale.id}/finish`, { amount_fen });
}

export function startForecourt() {
  onSubmit("preset-form", setPreset);
  onSubmit("by-hand", chargeDisplay);
  onClick(button("stop-pump"), () => call(lanePath("cancel"), {}).catch(draw));
  for (const name of ["lane", "language"]) news.addEventListener(name, draw);
}
