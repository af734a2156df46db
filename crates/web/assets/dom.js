// Text from outside only ever becomes a text node here, so it can never become markup.

/**
 * @template {Element} T
 * @param {string} id
 * @param {new () => T} kind
 * @returns {T}
 */
export function find(id, kind) {
  const found = document.getElementById(id);
  if (!(found instanceof kind)) throw new Error(`the page has no #${id}`);
  return found;
}

/** @param {string} id */
export const element = (id) => find(id, HTMLElement);
/** @param {string} id */
export const button = (id) => find(id, HTMLButtonElement);
/** @param {string} id */
export const input = (id) => find(id, HTMLInputElement);
/** @param {string} id */
export const select = (id) => find(id, HTMLSelectElement);

/**
 * @param {string} tag
 * @param {Record<string, string>} attributes
 * @param {...(Node | string | null | false)} children
 * @returns {HTMLElement}
 */
export function make(tag, attributes, ...children) {
  const made = document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, value);
  made.append(...children.filter((child) => child !== null && child !== false));
  return made;
}

/**
 * @param {HTMLElement} target
 * @param {() => unknown} action
 * @returns {HTMLElement}
 */
export function onClick(target, action) {
  target.addEventListener("click", action);
  return target;
}

/**
 * @param {string} id
 * @param {() => unknown} action
 */
export function onSubmit(id, action) {
  element(id).addEventListener("submit", (event) => {
    event.preventDefault();
    action();
  });
}

/**
 * Keeps the choice, if it is still there.
 * @param {HTMLSelectElement} list
 * @param {[string, string][]} choices Values and their labels.
 */
export function offer(list, choices) {
  const chosen = list.value;
  list.replaceChildren(...choices.map(([value, label]) => new Option(label, value, false, value === chosen)));
}

/**
 * @param {HTMLElement} pad
 * @param {HTMLInputElement} field
 * @param {string} extraKey What stands left of the zero.
 */
export function fillKeypad(pad, field, extraKey) {
  for (const key of [..."123456789", extraKey, "0", "⌫"]) {
    const press = () => {
      field.value = { "⌫": field.value.slice(0, -1), C: "" }[key] ?? field.value + key;
      field.focus();
    };
    pad.append(onClick(make("button", { type: "button", tabindex: "-1" }, key), press));
  }
}

/** @param {number} fen */
export function yuan(fen) {
  const size = Math.abs(fen);
  return `${fen < 0 ? "−" : ""}¥${Math.floor(size / 100)}.${String(size % 100).padStart(2, "0")}`;
}

/** @param {number} millilitres */
export const litres = (millilitres) => `${(Math.floor(millilitres / 10) / 100).toFixed(2)} L`;

/** @param {string} id */
export const dialog = (id) => find(id, HTMLDialogElement);

/**
 * @param {string} id
 * @param {string} heading
 * @param {string} value
 * @param {boolean} [needsAttention]
 */
export const figure = (id, heading, value, needsAttention) =>
  make("div", { class: "panel", id: `figure-${id}`, ...(needsAttention && { "data-tone": "doubt" }) }, make("h3", {}, heading), make("strong", {}, value));

/**
 * @param {string[]} headings
 * @param {(Node | string)[][]} rows
 * @param {boolean[]} [isNumber] For each column.
 */
export function table(headings, rows, isNumber = []) {
  const row = (/** @type {string} */ tag, /** @type {(Node | string)[]} */ cells) =>
    make("tr", {}, ...cells.map((cell, column) => make(tag, isNumber[column] ? { class: "number" } : {}, cell)));
  return make("div", { class: "sheet" }, make("table", {}, row("th", headings), ...rows.map((cells) => row("td", cells))));
}

/**
 * Shows one view of a page, and marks its tab.
 * @param {string} view
 */
export function showView(view) {
  document.body.dataset.view = view;
  for (const tab of document.querySelectorAll("nav button")) {
    tab.setAttribute("aria-current", String(tab.getAttribute("data-view") === view));
  }
}

/** @param {(view: string) => unknown} show */
export function onTab(show) {
  for (const tab of document.querySelectorAll("nav button")) {
    tab.addEventListener("click", () => show(tab.getAttribute("data-view") ?? ""));
  }
}

/** @param {?string} [message] */
export function warn(message) {
  element("banner").textContent = message ?? "";
  element("banner").hidden = !message;
}
