// The frame around the views: signing in, the lane, the language, and which view shows.

import { listen, news, station, tell } from "./api.js";
import { button, element, find, input, offer, onClick, onSubmit, select } from "./dom.js";
import { showJournal, startJournal } from "./journal.js";
import { startPump } from "./pump.js";
import { startSignal } from "./signal.js";
import { startTill } from "./till.js";
import { showToday, startToday } from "./today.js";
import { loadTray, startTray } from "./tray.js";
import { switchLanguage, translatePage, word } from "./words.js";

const TODAY_MILLISECONDS = 5000;
const signIn = find("sign-in", HTMLDialogElement);

function refresh() {
  if (document.body.dataset.view === "journal") showJournal();
  if (document.body.dataset.view === "today") showToday();
}

/** @param {string} view */
function show(view) {
  document.body.dataset.view = view;
  for (const tab of document.querySelectorAll("nav button")) {
    tab.setAttribute("aria-current", String(tab.getAttribute("data-view") === view));
  }
  if (view === "till") input("amount").focus();
  tell("lane");
  refresh();
}

/** @param {?string} [message] */
function warn(message) {
  element("banner").textContent = message ?? "";
  element("banner").hidden = !message;
}

function followLanes() {
  const lanes = select("lane");
  if (lanes.length !== station.lanes.size) offer(lanes, [...station.lanes.keys()].map((name) => [name, name]));
  station.chosen = lanes.value;
  const warning = station.lane?.warning;
  const advice = warning && word(`warning_${warning.reason}`, warning.message);
  warn(station.connected ? (advice ?? station.lane?.printer_fault) : word("disconnected"));
}

// A fragment never reaches a server or its logs, and is taken out of the address bar at once.
const given = new URLSearchParams(location.hash.slice(1)).get("token");
if (given) sessionStorage.setItem("token", given);
history.replaceState(null, "", "/");

news.addEventListener("lane", followLanes);
news.addEventListener("connection", () => {
  followLanes();
  if (!station.connected) return;
  signIn.close();
  input("amount").focus();
  loadTray();
  showToday();
});
news.addEventListener("unauthorised", () => signIn.open || signIn.showModal());
for (const name of ["transaction", "language"]) news.addEventListener(name, refresh);
window.addEventListener("unhandledrejection", (event) => warn(event.reason?.message));
onSubmit("sign-in-form", () => sessionStorage.setItem("token", input("token").value.trim()));
select("lane").addEventListener("change", () => tell("lane"));
onClick(button("language"), switchLanguage);
for (const tab of document.querySelectorAll("nav button")) {
  tab.addEventListener("click", () => show(tab.getAttribute("data-view") ?? "till"));
}
setInterval(() => document.body.dataset.view === "today" && showToday(), TODAY_MILLISECONDS);

for (const start of [startSignal, startTill, startPump, startTray, startJournal, startToday]) start();
translatePage();
show("till");
listen();
