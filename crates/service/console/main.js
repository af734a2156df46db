// The frame around the views: signing in, the lane, the language, and which view shows.

import { listen, station } from "./api.js";
import { news, startSignIn, tell } from "./client.js";
import { button, dialog, input, offer, onClick, onTab, select, showView, warn } from "./dom.js";
import { startForecourt } from "./forecourt.js";
import { showJournal, startJournal } from "./journal.js";
import { startPump } from "./pump.js";
import { startSignal } from "./signal.js";
import { drawRole, learnRole, showStaff, startStaff } from "./staff.js";
import { startTill } from "./till.js";
import { showToday, startToday } from "./today.js";
import { loadTray, startTray } from "./tray.js";
import { explain, switchLanguage, translatePage, word } from "./words.js";

const TODAY_MILLISECONDS = 5000;

function refresh() {
  if (document.body.dataset.view === "journal") showJournal();
  if (document.body.dataset.view === "today") showToday();
  if (document.body.dataset.view === "staff") showStaff();
}

/** @param {string} view */
function show(view) {
  showView(view);
  if (view === "till") input("amount").focus();
  tell("lane");
  refresh();
}

function followLanes() {
  const lanes = select("lane");
  if (lanes.length !== station.lanes.size) {
    offer(lanes, [...station.lanes.keys()].map((name) => [name, name]));
    // A screen that stands at one lane comes back to it.
    const kept = localStorage.getItem("lane") ?? "";
    if (station.lanes.has(kept)) lanes.value = kept;
  }
  station.chosen = lanes.value;
  document.body.classList.toggle("fixed-price", Boolean(station.lane?.fixed_price));
  const warning = station.lane?.warning;
  const advice = warning && word(`warning_${warning.reason}`, warning.message);
  warn(station.connected ? (advice ?? station.lane?.printer_fault) : word("disconnected"));
}

startSignIn();
news.addEventListener("lane", followLanes);
news.addEventListener("connection", async () => {
  followLanes();
  if (!station.connected) return;
  await learnRole();
  dialog("sign-in").close();
  input("amount").focus();
  loadTray();
  showToday();
});
for (const name of ["transaction", "language"]) news.addEventListener(name, refresh);
news.addEventListener("language", drawRole);
window.addEventListener("unhandledrejection", (event) => warn(explain(event.reason)));
select("lane").addEventListener("change", () => {
  localStorage.setItem("lane", select("lane").value);
  tell("lane");
});
onClick(button("language"), switchLanguage);
onTab(show);
setInterval(() => document.body.dataset.view === "today" && showToday(), TODAY_MILLISECONDS);

for (const start of [startSignal, startTill, startPump, startForecourt, startTray, startJournal, startToday, startStaff]) start();
translatePage();
show("till");
listen();
