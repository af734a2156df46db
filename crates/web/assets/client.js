// Calling the server, and signing in to it.

import { find, input, onSubmit } from "./dom.js";

/** Fires `unauthorised`, `signed-in` and `language`, and whatever a page adds. */
export const news = new EventTarget();

/** @param {string} name */
export const tell = (name) => news.dispatchEvent(new Event(name));

/** The server answered, and refused. Any other error leaves the outcome unknown. */
export class Refusal extends Error {
  reason = "";
}

/**
 * @param {string} path
 * @param {object} [body] Makes it a POST. A file goes as it is, and anything else as JSON.
 * @param {Record<string, string>} [headers]
 * @returns {Promise<Response>}
 */
export async function request(path, body, headers) {
  const response = await fetch(path, {
    method: body ? "POST" : "GET",
    headers: { Authorization: `Bearer ${sessionStorage.getItem("token")}`, ...headers },
    body: body instanceof Blob ? body : body && JSON.stringify(body),
  });
  if (response.status === 401 && !headers?.Authorization) tell("unauthorised");
  if (response.ok) return response;
  const { reason, message } = await response.json();
  throw Object.assign(new Refusal(message), { reason });
}

/**
 * @param {string} path
 * @param {object} [body]
 * @param {Record<string, string>} [headers]
 * @returns {Promise<any>}
 */
export const call = async (path, body, headers) => (await request(path, body, headers)).json();

export function signOut() {
  sessionStorage.removeItem("token");
  location.reload();
}

export function startSignIn() {
  // A fragment never reaches a server or its logs, and is taken out of the address bar at once.
  const given = new URLSearchParams(location.hash.slice(1)).get("token");
  if (given) sessionStorage.setItem("token", given);
  history.replaceState(null, "", location.pathname);

  const dialog = find("sign-in", HTMLDialogElement);
  news.addEventListener("unauthorised", () => dialog.open || dialog.showModal());
  dialog.addEventListener("cancel", (event) => event.preventDefault());
  onSubmit("sign-in-form", () => {
    // A header cannot hold anything else, and no token does.
    sessionStorage.setItem("token", input("token").value.replace(/[^!-~]/g, ""));
    input("token").value = "";
    tell("signed-in");
  });
}
