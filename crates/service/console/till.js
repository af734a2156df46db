// The till: an amount, and what to do with it.

import { lanePath, newOrder, news, station } from "./api.js";
import { button, element, fillKeypad, input, onClick, onSubmit, select } from "./dom.js";
import { clearResult, send } from "./signal.js";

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

export function startTill() {
  fillKeypad(element("keypad"), input("amount"), ".");
  const typing = () => isFree() && clearResult();
  input("amount").addEventListener("input", typing);
  onClick(element("keypad"), typing);
  onSubmit("till", () => start("sales"));
  onClick(button("load"), () => start("loads"));
  news.addEventListener("lane", () => {
    button("pay").disabled = button("load").disabled = !isFree();
  });
}
