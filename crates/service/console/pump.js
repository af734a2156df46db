// A pump with a controller of its own: this shows the totals that it reports, and can stand in for it.

import { lanePath, newOrder, station } from "./api.js";
import { call, news } from "./client.js";
import { button, element, input, onClick, onSubmit, yuan } from "./dom.js";
import { refuse, send } from "./signal.js";
import { word } from "./words.js";

/**
 * A decimal as a whole number of its smallest unit, with no rounding.
 * @param {string} text
 * @param {number} places
 */
export function scaled(text, places) {
  const [, whole, fraction = ""] = /^(\d{1,5})(?:\.(\d*))?$/.exec(text.normalize("NFKC").trim()) ?? [];
  return whole && fraction.length <= places ? Number(whole + fraction.padEnd(places, "0")) : NaN;
}

/**
 * The nozzle stops at the most that was authorised.
 * @param {number} more Millilitres to add.
 */
function delivery(more) {
  const sale = station.lane?.fuel;
  const price_fen = scaled(input("price").value, 2);
  const most = Math.floor(((sale?.fuel?.most_fen ?? 0) * 1000) / price_fen);
  const millilitres = Math.min(scaled(input("litres").value, 3) + more, most);
  if (!sale || !Number.isFinite(millilitres)) {
    refuse(word("bad_figures"));
    return null;
  }
  input("litres").value = (millilitres / 1000).toFixed(3);
  const amount_fen = Math.max(Math.round((millilitres * price_fen) / 1000), sale.amount_fen);
  return { id: sale.id, figures: { amount_fen, millilitres, price_fen, grade: input("grade").value } };
}

function draw() {
  const lane = station.lane;
  const sale = lane?.fuel;
  element("meter-amount").textContent = yuan(sale?.amount_fen ?? 0);
  element("meter-most").textContent = sale ? yuan(sale.fuel?.most_fen ?? 0) : "–";
  button("authorise").disabled = lane?.state !== "idle";
  button("give").disabled = button("finish").disabled = lane?.state !== "fuelling";
}

export function startPump() {
  onClick(button("authorise"), () => {
    input("litres").value = "0";
    send(lanePath("fuel"), { order: newOrder() });
  });
  onClick(button("give"), () => {
    const given = delivery(5000);
    if (given) call(`/v1/fuel/${given.id}/total`, { amount_fen: given.figures.amount_fen }).catch((error) => refuse(error.message));
  });
  onSubmit("pump", () => {
    const given = delivery(0);
    if (given) send(`/v1/fuel/${given.id}/finish`, given.figures);
  });
  news.addEventListener("lane", draw);
}
