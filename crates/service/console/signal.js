// The large panel that says, unmistakably, where a sale stands; and the sale that it follows.

import { lanePath, station } from "./api.js";
import { Refusal, call, news } from "./client.js";
import { button, element, fillKeypad, find, input, onClick, onSubmit, yuan } from "./dom.js";
import { play } from "./sound.js";
import { takeApproval } from "./staff.js";
import { explain, word } from "./words.js";

/** @typedef {import("./api.js").Transaction} Transaction */
/** @typedef {{tone: string, title: string, fen?: ?number, detail?: string, canContinue?: boolean}} Signal */
/** @typedef {{path: string, body: object, headers?: Record<string, string>, trouble?: Error}} Sent */

const RING = "M24 4a20 20 0 1 0 .01 0z";
/** @type {Record<string, string>} */
const ICONS = {
  rest: "M5 12h38v25H5zM5 20h38M11 30h9",
  ask: "M4 13h25v22H4zM4 20h25M35 18a10 10 0 0 1 0 12M40 13a17 17 0 0 1 0 22",
  good: `${RING}M14 25l7 7 13-15`,
  bad: `${RING}M16 16l16 16M32 16L16 32`,
  doubt: "M40 24a16 16 0 1 1-5-11.600M37 4v10H27",
};

/**
 * By lane: the last request, which can safely be sent again because it has an order id.
 * @type {Map<string, Sent>}
 */
const sent = new Map();

/** How long a lane with no till shows a result, if no other card comes. A driver has a nozzle to hang up first. */
const RESULT_MILLISECONDS = { window: 4000, pump: 20000 };
/** The result that a lane with no till last had, and whether it still shows. */
const announced = { lane: "", result: "", isShown: false, timer: 0 };

/** @param {string} status */
export function tone(status) {
  return { approved: "good", declined: "bad", suspect: "bad", voided: "rest", open: "ask" }[status] ?? "doubt";
}

/** @param {Transaction} transaction */
export function advice({ reason, message, tries_left }) {
  const sentence = reason ? word(`reason_${reason}`, message?.replace(/ \(.*\)$/, "")) : "";
  const left = reason === "refund_too_large" && message?.match(/\(([\d.]+) of/)?.[1];
  if (left) return `${sentence}\n${word("all_left")}: ¥${left}\n`;
  return tries_left === null ? sentence : `${sentence} ${word("tries_left")}: ${tries_left}`;
}

/**
 * @param {Transaction} result
 * @returns {Signal}
 */
function ofResult(result) {
  const { status, kind, amount_fen: fen, balance_fen: balance } = result;
  const left = balance === null ? "" : `${word("balance")} ${yuan(balance)}`;
  if (status === "approved" && (result.cash || kind === "redemption")) {
    return { tone: "good", title: word("pay_cash"), fen, detail: result.cash ? "" : word("card_closed") };
  }
  if (status === "approved") {
    const title = { load: "loaded", refund: "refunded", collection: "collected" }[kind] ?? "paid";
    return { tone: "good", title: word(title), fen, detail: result.refund_due ? word("refund_due") : left };
  }
  if (result.reason === "already_charged") return { tone: "doubt", title: word("already_paid"), detail: advice(result) };
  if (tone(status) === "doubt") {
    const title = result.reason === "card_removed" || status === "owed" ? "present_same_card" : "status_in_doubt";
    return { tone: "doubt", title: word(title), fen, detail: advice(result), canContinue: true };
  }
  return { tone: "bad", title: word(status === "voided" ? "not_paid" : `status_${status}`), fen: fen || null, detail: `${advice(result)} ${left}` };
}

/**
 * For a lane that runs its own pump, while it asks nothing of the card.
 * @param {import("./api.js").Lane} lane
 * @param {NonNullable<import("./api.js").Lane["pump"]>} pump
 * @returns {Signal}
 */
function ofPump({ fuel, last }, pump) {
  if (fuel && pump.fault) return { tone: "doubt", title: word("pump_silent"), fen: fuel.amount_fen, detail: `${word("pump_silent_hint")}\n${pump.fault}` };
  if (pump.state === "filling") return { tone: fuel ? "ask" : "bad", title: word(fuel ? "fuelling" : "cause_no_sale"), fen: pump.amount_fen, detail: fuel ? word("filling_hint") : "" };
  if (fuel) return { tone: "ask", title: word("lift_nozzle"), detail: word("filling_hint") };
  if (last && announced.isShown) return { ...ofResult(last), canContinue: false };
  if (pump.fault) return { tone: "bad", title: word("out_of_service"), detail: pump.fault };
  return { tone: "rest", title: word("insert_card") };
}

/**
 * @param {import("./api.js").Lane} lane
 * @returns {Signal}
 */
function ofLane(lane) {
  const { name, state, fault, last, fuel, amount_fen, fixed_price, pump } = lane;
  const trouble = sent.get(name)?.trouble;
  if (trouble && !(trouble instanceof Refusal)) return { tone: "doubt", title: word("unknown"), detail: word("unknown_hint"), canContinue: true };
  if (pump && !trouble && !fault && ["idle", "fuelling"].includes(state)) return ofPump(lane, pump);
  if (state !== "idle") {
    const detail = trouble?.message ?? word(`${state}_hint`, "");
    return { tone: state === "present_same_card" ? "doubt" : "ask", title: word(state), fen: amount_fen ?? fuel?.amount_fen, detail };
  }
  if (trouble) return { tone: "bad", title: word("not_started"), detail: explain(trouble) };
  if (fault) return { tone: "bad", title: word("out_of_service"), detail: fault };
  if (fixed_price) {
    if (last && announced.isShown) return { ...ofResult(last), canContinue: false };
    const fen = fixed_price.amount_fen;
    return fen === null ? { tone: "rest", title: word("lane_closed") } : { tone: "ask", title: word("tap_card"), fen };
  }
  // A result stays only until the next amount is typed, so that it is never taken for the next customer's.
  if (last && sent.has(name)) return ofResult(last);
  return { tone: "rest", title: word("idle"), detail: word(document.body.dataset.view === "pump" ? "idle_pump_hint" : "idle_hint") };
}

/**
 * The sales of a lane with no till are not started here, so each new result is shown and sounded as it comes.
 * @param {import("./api.js").Lane} lane
 */
function announce({ name, last, pump }) {
  const result = `${last?.id} ${last?.status}`;
  if (announced.lane === name && announced.result === result) return;
  clearTimeout(announced.timer);
  Object.assign(announced, { lane: name, result, isShown: announced.lane === name });
  // A new customer's result takes the place of a mistyped amount's.
  if (sent.get(name)?.trouble instanceof Refusal) sent.delete(name);
  if (last?.status === "open") announced.isShown = false;
  if (!last || !announced.isShown) return;
  play(ofResult(last).tone);
  announced.timer = setTimeout(() => {
    announced.isShown = false;
    draw();
  }, RESULT_MILLISECONDS[pump ? "pump" : "window"]);
}

function draw() {
  const lane = station.lane;
  if (!lane) return;
  if (lane.fixed_price || lane.pump) announce(lane);
  else announced.lane = "";
  const signal = ofLane(lane);
  element("signal").dataset.tone = signal.tone;
  find("signal-icon", SVGPathElement).setAttribute("d", ICONS[signal.tone]);
  element("signal-title").textContent = signal.title;
  element("signal-amount").textContent = typeof signal.fen === "number" ? yuan(signal.fen) : "";
  element("signal-detail").textContent = signal.detail ?? "";
  button("again").hidden = !signal.canContinue;
  button("cancel").hidden = !["present_card", "present_same_card", "enter_pin"].includes(lane.state);

  const dialog = find("pin-dialog", HTMLDialogElement);
  if (dialog.open !== (lane.state === "enter_pin")) {
    input("pin").value = "";
    if (dialog.open) dialog.close();
    else dialog.showModal();
  }
}

/**
 * Sends a request that moves money, and follows it on the panel.
 * @param {string} path
 * @param {object} body
 * @param {Record<string, string>} [headers] Those that it had before, if it is sent again.
 * @returns {Promise<boolean>} Whether the service took it.
 */
export async function send(path, body, headers = takeApproval()) {
  /** @type {Sent} */
  const request = { path, body, headers };
  const lane = station.lane;
  if (lane) lane.last = null;
  sent.set(station.chosen, request);
  draw();
  const result = await call(path, body, headers).catch((error) => void (request.trouble = error));
  // An approval is kept only for as long as its own action may have to be continued.
  if (!request.trouble && tone(result?.status ?? "approved") !== "doubt") request.headers = {};
  draw();
  return !request.trouble;
}

/** @param {string} message */
export function refuse(message) {
  sent.set(station.chosen, { path: "", body: {}, trouble: new Refusal(message) });
  draw();
}

export function clearResult() {
  sent.delete(station.chosen);
  draw();
}

/** Too late is no error here: the result is about to show. */
function cancel() {
  if (!button("cancel").hidden) call(lanePath("cancel"), {}).catch(draw);
}

export function startSignal() {
  fillKeypad(element("pin-keypad"), input("pin"), "C");
  onSubmit("pin-form", () => call(lanePath("pin"), { pin: input("pin").value }).catch(() => (input("pin").value = "")));
  onClick(button("cancel"), cancel);
  onClick(button("pin-cancel"), cancel);
  onClick(button("again"), () => {
    const last = sent.get(station.chosen);
    if (last) send(last.path, last.body, last.headers);
  });
  document.addEventListener("keydown", (event) => event.key === "Escape" && cancel());
  for (const name of ["lane", "language"]) news.addEventListener(name, draw);
}
