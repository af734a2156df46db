// The service's API, and what the console knows from its stream of events.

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
 */

const RECONNECT_MILLISECONDS = 1000;

/** Fires `lane`, `transaction`, `connection`, `unauthorised` and `language`. */
export const news = new EventTarget();

export const station = {
  /** @type {Map<string, Lane>} */
  lanes: new Map(),
  chosen: "",
  connected: true,
  get lane() {
    return this.lanes.get(this.chosen);
  },
};

/** The service answered, and refused. Any other error leaves the outcome unknown. */
export class Refusal extends Error {}

/** @param {string} name */
export const tell = (name) => news.dispatchEvent(new Event(name));

/**
 * @param {string} path
 * @param {object} [body] Makes it a POST.
 * @returns {Promise<Response>}
 */
export async function request(path, body) {
  const response = await fetch(path, {
    method: body ? "POST" : "GET",
    headers: { Authorization: `Bearer ${sessionStorage.getItem("token")}`, "Content-Type": "application/json" },
    body: body && JSON.stringify(body),
  });
  if (response.status === 401) tell("unauthorised");
  if (!response.ok) throw new Refusal((await response.json()).message);
  return response;
}

/**
 * @param {string} path
 * @param {object} [body]
 * @returns {Promise<any>}
 */
export const call = async (path, body) => (await request(path, body)).json();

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
