// The till: an amount, and what to do with it.

import { lanePath, newOrder, station } from "./api.js";
import { news } from "./client.js";
import { button, dialog, element, fillKeypad, input, onClick, onSubmit, select } from "./dom.js";
import { clearResult, send } from "./signal.js";
import { word } from "./words.js";

const isFree = () => station.lane?.state === "idle";

/** @param {"sales" | "loads"} route */
async function start(route) {
  const amount = input("amount").value;
  if (!isFree() || !amount.trim()) return;
  // Cleared at once, so that a second press cannot start a second sale.
  input("amount").value = "";
  await send(lanePath(route), { order: newOrder(), amount, account: select("account").value });
  input("amount").focus();
}

/** @param {string} [sale] Its id or order id, if it is known. */
export function askForRefund(sale = "") {
  input("refund-sale").value = sale;
  input("refund-amount").value = "";
  input("refund-amount").placeholder = word("all_left");
  dialog("refund-dialog").showModal();
  input(sale ? "refund-amount" : "refund-sale").focus();
}

/** @param {boolean} cash */
function refund(cash) {
  if (!isFree() || !input("refund-sale").reportValidity()) return;
  dialog("refund-dialog").close();
  const amount = input("refund-amount").value.trim() || undefined;
  send(lanePath("refunds"), { order: newOrder(), sale: input("refund-sale").value.trim(), amount, cash });
}

export function startTill() {
  fillKeypad(element("keypad"), input("amount"), ".");
  const typing = () => isFree() && clearResult();
  input("amount").addEventListener("input", typing);
  onClick(element("keypad"), typing);
  onSubmit("till", () => start("sales"));
  onClick(button("load"), () => start("loads"));
  onClick(button("collect"), () => send(lanePath("collections"), {}));
  onClick(button("redeem"), () => confirm(word("redeem_question")) && send(lanePath("redemptions"), { order: newOrder() }));
  onClick(button("refund"), () => askForRefund());
  onSubmit("refund-form", () => refund(false));
  onClick(button("refund-cash"), () => refund(true));
  onClick(button("refund-cancel"), () => dialog("refund-dialog").close());
  news.addEventListener("lane", () => {
    for (const id of ["pay", "load", "collect", "redeem", "refund"]) button(id).disabled = !isFree();
  });
}
