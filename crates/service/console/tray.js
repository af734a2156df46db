// Simulated cards to lay on the reader, and to pull away at a chosen step.

import { lanePath, station } from "./api.js";
import { call, news } from "./client.js";
import { element, make, offer, onClick, select } from "./dom.js";
import { refuse } from "./signal.js";
import { word } from "./words.js";

const PULLS = {
  never: "",
  before_debit: "before:debit-for-purchase",
  during_debit: "during=4:debit-for-purchase",
  after_debit: "after:debit-for-purchase",
  after_credit: "after:credit-for-load",
  after_lock: "after:grey-lock",
  before_unlock: "before:debit-for-unlock",
  after_unlock: "after:debit-for-unlock",
};

/** @param {string} name */
async function tap(name) {
  const isLifted = station.lane?.tray_card === name && !station.lane.state.startsWith("present");
  const body = isLifted ? {} : { card: name, pull: select("pull").value || null };
  if (!isLifted) select("pull").value = "";
  await call(lanePath("tap"), body).catch((error) => refuse(error.message));
}

function draw() {
  element("tray").hidden = !station.lane?.simulated;
  for (const card of element("cards").querySelectorAll("button")) {
    const isLaid = card.dataset.name === station.lane?.tray_card;
    card.setAttribute("aria-pressed", String(isLaid));
    card.lastElementChild?.replaceChildren(word(isLaid ? "on_reader" : "tap"));
  }
}

export async function loadTray() {
  /** @type {{name: string, serial: ?string}[]} */
  const cards = await call("/v1/tray");
  const face = (/** @type {typeof cards[0]} */ { name, serial }) => {
    const number = make("small", {}, serial?.replace(/(.{4})(?=.)/g, "$1 ") ?? "");
    return onClick(make("button", { class: "card", "data-name": name }, name, number, make("small", {})), () => tap(name));
  };
  element("cards").replaceChildren(...cards.map(face));
  draw();
}

export function startTray() {
  news.addEventListener("lane", draw);
  news.addEventListener("language", () => {
    offer(select("pull"), Object.entries(PULLS).map(([name, step]) => [step, word(`pull_${name}`)]));
    draw();
  });
}
