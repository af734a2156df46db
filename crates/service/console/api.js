// The service's API, and what the console knows from its stream of events.
// It adds `lane`, `transaction` and `connection` to the news.

import { Refusal, request, tell } from "./client.js";

/**
 * @typedef {object} Transaction
 * @property {string} id
 * @property {?string} order
 * @property {string} kind
 * @property {string} status
 * @property {?string} reason
 * @property {?string} message
 * @property {?string} card
 * @property {number} amount_fen
 * @property {?number} balance_fen
 * @property {?number} tries_left
 * @property {string} time
 * @property {boolean} refund_due
 * @property {?boolean} cash
 * @property {?string} by
 * @property {?{most_fen: ?number}} fuel
 */

/**
 * @typedef {object} Lane
 * @property {string} name
 * @property {string} state
 * @property {?string} fault
 * @property {?{reason: string, message: string}} warning
 * @property {?string} printer_fault
 * @property {?number} amount_fen
 * @property {?Transaction} fuel
 * @property {?Transaction} last
 * @property {boolean} simulated
 * @property {?string} tray_card
 * @property {?{amount_fen: ?number}} fixed_price
 * @property {?{state: string, fault: ?string, amount_fen: ?number, millilitres: ?number}} pump
 * @property {?number} preset_fen
 */

const RECONNECT_MILLISECONDS = 1000;

export const station = {
  /** @type {Map<string, Lane>} */
  lanes: new Map(),
  chosen: "",
  connected: true,
  get lane() {
    return this.lanes.get(this.chosen);
  },
};

/** @param {string} action */
export const lanePath = (action) => `/v1/lanes/${encodeURIComponent(station.chosen)}/${action}`;

export function newOrder() {
  const random = crypto.getRandomValues(new Uint32Array(1))[0].toString(36);
  return `C-${Date.now().toString(36)}-${random}`.toUpperCase();
}

/** @param {boolean} connected */
function setConnected(connected) {
  station.connected = connected;
  tell("connection");
}

async function readEvents() {
  const stream = (await request("/v1/events")).body?.pipeThrough(new TextDecoderStream()).getReader();
  setConnected(true);
  let unfinished = "";
  for (let part = await stream?.read(); part && !part.done; part = await stream?.read()) {
    const lines = (unfinished + part.value).split("\n");
    unfinished = lines.pop() ?? "";
    for (const line of lines.filter((line) => line.startsWith("data:"))) {
      const { event, lane } = JSON.parse(line.slice("data:".length));
      if (lane) station.lanes.set(lane.name, lane);
      tell(event);
    }
  }
}

export async function listen() {
  for (;;) {
    const refused = await readEvents().then(() => false, (error) => error instanceof Refusal);
    if (!refused) setConnected(false);
    await new Promise((resolve) => setTimeout(resolve, RECONNECT_MILLISECONDS));
  }
}
