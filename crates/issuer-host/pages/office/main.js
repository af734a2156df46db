// The frame around the back office's views.

import { news, signOut, startSignIn } from "../client.js";
import { button, dialog, onClick, onTab, showView, warn } from "../dom.js";
import { addWords, explain, switchLanguage, translatePage } from "../words.js";
import { showCards, startCards } from "./cards.js";
import { showDecisions } from "./decisions.js";
import { showLists, startLists } from "./lists.js";
import { showOverview, startOverview } from "./overview.js";
import { officeWords } from "./words.js";

const OVERVIEW_MILLISECONDS = 30_000;
/** @type {Record<string, () => unknown>} */
const VIEWS = { overview: showOverview, cards: showCards, lists: showLists, decisions: showDecisions };

async function refresh() {
  await VIEWS[document.body.dataset.view ?? "overview"]();
  warn();
}

addWords(officeWords);
startSignIn();
news.addEventListener("language", refresh);
news.addEventListener("signed-in", async () => {
  await showOverview();
  dialog("sign-in").close();
  await refresh();
});
window.addEventListener("unhandledrejection", (event) => {
  // The dialog for the token says all that there is to say.
  if (event.reason?.reason === "unauthorised") event.preventDefault();
  else warn(explain(event.reason));
});
onClick(button("language"), switchLanguage);
onClick(button("sign-out"), signOut);
onTab((view) => {
  showView(view);
  return refresh();
});
setInterval(() => document.body.dataset.view === "overview" && refresh(), OVERVIEW_MILLISECONDS);

for (const start of [startOverview, startCards, startLists]) start();
showView("overview");
translatePage();
